package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/vishvananda/netns"

	"github.com/parley-sdn/parley/internal/cgroupfs"
	"github.com/parley-sdn/parley/internal/strict"
)

// namespaceDir is where "ip netns" keeps named namespaces.
const namespaceDir = "/run/netns"

// Switches can be given in place of a host's name, and then means the namespace that all switches share.
const Switches = ""

func (loc location) namespace(host string) string {
	if host == Switches {
		return "parley." + loc.name
	}
	return "parley." + loc.name + "." + host
}

// namespaces returns the paths of the lab's namespaces that exist, with that of the switches first.
func (loc location) namespaces() []string {
	switches, _ := filepath.Glob(filepath.Join(namespaceDir, loc.namespace(Switches)))
	hosts, _ := filepath.Glob(filepath.Join(namespaceDir, loc.namespace("*")))
	return append(switches, hosts...)
}

// command returns a command that runs in a host's namespace, with Open vSwitch's tools pointed at the lab's folder.
func (loc location) command(ctx context.Context, host string, argv ...string) *exec.Cmd {
	args := append([]string{"netns", "exec", loc.namespace(host), program(argv[0])}, argv[1:]...)
	cmd := exec.CommandContext(ctx, program("ip"), args...)
	cmd.Env = append(os.Environ(), "OVS_RUNDIR="+loc.dir, "OVS_DBDIR="+loc.dir, "OVS_LOGDIR="+loc.dir)
	return cmd
}

// commandWithCgroups is like command, for a program that may need cgroups, as an agent does. "ip netns exec"
// gives its command a new /sys without them, so they are mounted there again. Only that command sees the mount.
func (loc location) commandWithCgroups(ctx context.Context, host, name string, args ...string) *exec.Cmd {
	argv := append([]string{program(name)}, args...)
	if mount, err := cgroupfs.Find(); err == nil {
		const script = `mount -n -t cgroup2 -o "$1" cgroup2 /sys/fs/cgroup; shift; exec "$@"`
		argv = append([]string{"sh", "-c", script, "parley lab", mount.Options}, argv...)
	}
	return loc.command(ctx, host, argv...)
}

// Command returns a command that runs on a host, or among the Switches. The
// tools of Open vSwitch find the lab's own in either place.
func (l *Lab) Command(ctx context.Context, host, name string, args ...string) *exec.Cmd {
	return l.commandWithCgroups(ctx, host, name, args...)
}

// Command returns a command that runs on a host or at a switch of a detached lab.
func Command(ctx context.Context, lab, node, name string, args ...string) (*exec.Cmd, error) {
	loc, err := locate(lab)
	if err != nil {
		return nil, err
	}
	list, err := os.ReadFile(loc.path(switchesFile))
	if err != nil {
		return nil, fmt.Errorf("the lab %q is not up", loc.name)
	}
	switches := strings.Fields(string(list))
	isHost := exists(filepath.Join(namespaceDir, loc.namespace(node))) && !strings.Contains(node, "/")
	if !isHost {
		if !slices.Contains(switches, node) {
			nodes := slices.Concat(switches, loc.hostNames())
			return nil, fmt.Errorf("the lab has no host or switch %q%s", node, strict.Suggest(node, nodes))
		}
		node = Switches
	}
	return loc.commandWithCgroups(ctx, node, name, args...), checkMachine(false)
}

// hostNames returns the hosts that have a namespace.
func (loc location) hostNames() (names []string) {
	paths := loc.namespaces()
	if len(paths) == 0 {
		return nil
	}
	for _, path := range paths[1:] { // the first is the switches'
		names = append(names, strings.TrimPrefix(filepath.Base(path), loc.namespace(Switches)+"."))
	}
	return names
}

func (l *Lab) checkHost(name string) error {
	if l.topology.Host(name) == nil {
		return fmt.Errorf("the lab has no host %q%s", name, strict.Suggest(name, l.topology.HostNames()))
	}
	return nil
}

// Do calls f on a host, or among the Switches. The sockets that f itself opens stay there.
func (l *Lab) Do(host string, f func() error) error {
	ns, err := netns.GetFromName(l.namespace(host))
	if err != nil {
		return fmt.Errorf("enter %s: %w", l.namespace(host), err)
	}
	defer ns.Close()
	result := make(chan error)
	go func() { result <- inside(ns, f) }()
	return <-result
}

// inside calls f with the current thread in a namespace. It needs a goroutine of its own: if the thread
// cannot return to its first namespace, it stays locked, so that Go ends it with the goroutine.
func inside(ns netns.NsHandle, f func() error) error {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		return err
	}
	defer home.Close()
	if err := netns.Set(ns); err != nil {
		return err
	}
	err = f()
	if homeErr := netns.Set(home); homeErr != nil {
		return errors.Join(err, homeErr)
	}
	runtime.UnlockOSThread()
	return err
}

// run runs a command to its end, with lines as its input.
func run(cmd *exec.Cmd, lines ...string) error {
	cmd.Stdin = strings.NewReader(strings.Join(lines, "\n") + "\n")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%.200s: %w\n%s", cmd, err, strings.TrimSpace(string(out)))
	}
	return nil
}
