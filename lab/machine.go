package lab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// A requirement is a program, and the Debian package that has it.
type requirement struct{ program, debianPackage string }

var (
	hostPrograms   = []requirement{{"ip", "iproute2"}, {"tc", "iproute2"}, {"ethtool", "ethtool"}}
	switchPrograms = []requirement{
		{"ovsdb-tool", "openvswitch-switch"}, {"ovsdb-server", "openvswitch-switch"}, {"ovs-vswitchd", "openvswitch-switch"},
		{"ovs-vsctl", "openvswitch-switch"}, {"ovs-ofctl", "openvswitch-switch"},
	}
)

func missingPackages(needs []requirement) (packages []string) {
	for _, n := range needs {
		if !isInstalled(n.program) {
			packages = append(packages, n.debianPackage)
		}
	}
	return slices.Compact(packages)
}

func installCommand(packages []string) string {
	return "on Debian or Ubuntu: apt-get install " + strings.Join(packages, " ")
}

// checkMachine names the rights and programs that a lab needs and this machine lacks.
func checkMachine(withSwitches bool) error {
	packages := missingPackages(hostPrograms)
	if withSwitches {
		packages = append(packages, missingPackages(switchPrograms)...)
	}
	var errs []error
	if os.Geteuid() != 0 {
		errs = append(errs, errors.New("a lab needs root, to make network namespaces and shape their links; run this with sudo"))
	}
	if len(packages) > 0 {
		errs = append(errs, fmt.Errorf("a lab needs programs that are not installed; %s", installCommand(packages)))
	}
	return errors.Join(errs...)
}

func isInstalled(name string) bool { return filepath.IsAbs(program(name)) }

// program returns the path of a program, or just its name if it is not found.
// It also looks in the sbin folders, which a user's PATH may lack.
func program(name string) string {
	for _, candidate := range []string{name, "/usr/sbin/" + name, "/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	return name
}
