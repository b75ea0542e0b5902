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

// checkMachine names all that a lab needs and this machine lacks.
func checkMachine(withSwitches bool) error {
	needs := [][2]string{{"ip", "iproute2"}, {"tc", "iproute2"}, {"ethtool", "ethtool"}}
	if withSwitches {
		for _, name := range []string{"ovsdb-tool", "ovsdb-server", "ovs-vswitchd", "ovs-vsctl", "ovs-ofctl"} {
			needs = append(needs, [2]string{name, "openvswitch-switch"})
		}
	}
	var packages []string
	for _, need := range needs {
		if !filepath.IsAbs(program(need[0])) {
			packages = append(packages, need[1])
		}
	}
	var errs []error
	if os.Geteuid() != 0 {
		errs = append(errs, errors.New("a lab needs root, to make network namespaces and shape their links; run this with sudo"))
	}
	if len(packages) > 0 {
		errs = append(errs, fmt.Errorf("a lab needs programs that are not installed; on Debian or Ubuntu: apt-get install %s", strings.Join(slices.Compact(packages), " ")))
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
