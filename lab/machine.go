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

// A need is a program, and the Debian package that has it.
type need struct{ program, debianPackage string }

var (
	hostPrograms   = []need{{"ip", "iproute2"}, {"tc", "iproute2"}, {"ethtool", "ethtool"}}
	switchPrograms = []need{
		{"ovsdb-tool", "openvswitch-switch"}, {"ovsdb-server", "openvswitch-switch"}, {"ovs-vswitchd", "openvswitch-switch"},
		{"ovs-vsctl", "openvswitch-switch"}, {"ovs-ofctl", "openvswitch-switch"},
	}
)

func missingPackages(needs []need) (packages []string) {
	for _, n := range needs {
		if !filepath.IsAbs(program(n.program)) {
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

// program also looks where a user's PATH does not. It returns name if it finds nothing.
func program(name string) string {
	for _, candidate := range []string{name, "/usr/sbin/" + name, "/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	return name
}
