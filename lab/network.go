package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/parley-sdn/parley/lab/internal/daemon"
	"github.com/parley-sdn/parley/lab/internal/marker"
	"github.com/parley-sdn/parley/lab/internal/wiring"
)

func (l *Lab) buildNetwork(ctx context.Context) error {
	var switches []string
	for _, s := range l.topology.Switches {
		switches = append(switches, s.Name)
	}
	if err := errors.Join(os.MkdirAll(l.dir, 0o755), os.WriteFile(l.path("switches"), []byte(strings.Join(switches, "\n")), 0o644)); err != nil {
		return err
	}
	additions := []string{"netns add " + l.namespace(Switches)}
	for host := range l.plan.Hosts {
		additions = append(additions, "netns add "+l.namespace(host))
	}
	if err := run(exec.CommandContext(ctx, program("ip"), "-batch", "-"), additions...); err != nil {
		return fmt.Errorf("cannot make network namespaces; a container must be privileged for that: %w", err)
	}
	// The switches' interfaces must say nothing of their own, and their bridges filter nothing.
	err := l.tune(Switches, map[string]string{"ipv6/conf/default/disable_ipv6": "1", "bridge/bridge-nf-call-iptables": "0", "bridge/bridge-nf-call-ip6tables": "0"})
	if err == nil {
		err = run(l.command(ctx, Switches, "ip", "-batch", "-"), l.plan.IP...)
	}
	if err != nil {
		return err
	}
	if err := run(l.command(ctx, Switches, "tc", "-batch", "-"), l.plan.TC...); err != nil {
		return fmt.Errorf("cannot shape the links; the kernel needs sch_tbf, sch_ingress, cls_u32 and act_mirred: %w", err)
	}
	for host, commands := range l.plan.Hosts {
		err := errors.Join(
			l.tune(host, map[string]string{"ipv4/ip_forward": "0", "ipv6/conf/" + wiring.HostInterface + "/accept_dad": "0"}),
			run(l.command(ctx, host, "ip", "-batch", "-"), commands...),
			// The userspace datapath would pass on checksums that nothing has filled in.
			run(l.command(ctx, host, "ethtool", "-K", wiring.HostInterface, "tx", "off")))
		if err != nil {
			return err
		}
	}
	return nil
}

// markECN comes after the switches have started, since they remove the hooks of their ports.
func (l *Lab) markECN(context.Context) error {
	return l.Do(Switches, func() error { return marker.Attach(l.plan.Queues) })
}

// tune sets those of the settings under /proc/sys/net that this kernel has.
func (l *Lab) tune(host string, settings map[string]string) error {
	return l.Do(host, func() (err error) {
		for key, value := range settings {
			if path := "/proc/sys/net/" + key; exists(path) {
				err = errors.Join(err, os.WriteFile(path, []byte(value), 0))
			}
		}
		return err
	})
}

// remove goes on after an error, to leave as little as it can.
func (p place) remove(context.Context) error {
	namespaces := p.namespaces()
	err := daemon.End(syscall.SIGKILL, append(p.daemons().All(), daemon.Inside(namespaces)...)...)
	var deletions []string
	for _, path := range namespaces {
		deletions = append(deletions, "netns delete "+filepath.Base(path))
	}
	cmd := exec.Command(program("ip"), "-force", "-batch", "-")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // out of the reach of another Ctrl-C
	err = errors.Join(err, run(cmd, deletions...), os.RemoveAll(p.dir))
	_ = os.Remove(stateRoot) // unless other labs are in it
	return err
}
