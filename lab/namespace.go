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

	"github.com/parley-sdn/parley/internal/strict"
)

const namespaceDir = "/run/netns"

// Switches stands for the namespace of all switches, where a host's name is asked for.
const Switches = ""

func (p place) namespace(host string) string {
	if host == Switches {
		return "parley." + p.name
	}
	return "parley." + p.name + "." + host
}

func (p place) namespaces() []string {
	switches, _ := filepath.Glob(filepath.Join(namespaceDir, p.namespace(Switches)))
	hosts, _ := filepath.Glob(filepath.Join(namespaceDir, p.namespace("*")))
	return append(switches, hosts...)
}

func (p place) command(ctx context.Context, host string, argv ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, program("ip"), append([]string{"netns", "exec", p.namespace(host), program(argv[0])}, argv[1:]...)...)
	cmd.Env = append(os.Environ(), "OVS_RUNDIR="+p.dir, "OVS_DBDIR="+p.dir, "OVS_LOGDIR="+p.dir)
	return cmd
}

// Command returns a command that runs on a host, or among the Switches. The
// tools of Open vSwitch find the lab's own in either place.
func (l *Lab) Command(ctx context.Context, host, name string, args ...string) *exec.Cmd {
	return l.command(ctx, host, append([]string{name}, args...)...)
}

// Command returns a command that runs on a host or at a switch of a detached lab.
func Command(ctx context.Context, lab, node, name string, args ...string) (*exec.Cmd, error) {
	p, err := locate(lab)
	if err != nil {
		return nil, err
	}
	list, err := os.ReadFile(p.path("switches"))
	if err != nil {
		return nil, fmt.Errorf("the lab %q is not up", p.name)
	}
	nodes := strings.Fields(string(list))
	if !exists(filepath.Join(namespaceDir, p.namespace(node))) || strings.Contains(node, "/") {
		if !slices.Contains(nodes, node) {
			for _, path := range p.namespaces()[min(1, len(p.namespaces())):] {
				nodes = append(nodes, strings.TrimPrefix(filepath.Base(path), p.namespace(Switches)+"."))
			}
			return nil, fmt.Errorf("the lab has no host or switch %q%s", node, strict.Suggest(node, nodes))
		}
		node = Switches
	}
	return p.command(ctx, node, append([]string{name}, args...)...), checkMachine(false)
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

// inside leaves its goroutine locked if the thread cannot go back, so that the thread ends with it.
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
