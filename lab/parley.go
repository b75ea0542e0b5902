package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os/exec"
	"slices"
	"syscall"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/lab/internal/wiring"
)

// agentSocket is a Unix socket, so that agents reach the controller from any namespace.
const agentSocket = "agents.sock"

// Client returns a client of the lab's controller, once that has been started.
func (l *Lab) Client() api.Client { return api.Client{Server: "http://" + l.config.HTTP} }

// Start runs the controller and the agents in a Plain lab, applies the lab's
// documents, and waits until they are enforced.
func (l *Lab) Start(ctx context.Context) error {
	if err := l.StartController(ctx); err != nil {
		return err
	}
	if err := l.Apply(ctx, l.config.Files...); err != nil {
		return err
	}
	for host := range l.plan.Hosts {
		if slices.Contains(l.config.Agentless, host) {
			continue
		}
		if err := l.StartAgent(host); err != nil {
			return err
		}
	}
	return l.await(ctx, func() error {
		status, err := l.Client().Status(ctx)
		return cmp.Or(err, l.checkStatus(status))
	})
}

// Apply stores documents, and waits until the controller has put them in force.
func (l *Lab) Apply(ctx context.Context, files ...document.File) error {
	applied, err := l.Client().Apply(ctx, api.Write{}, files...)
	if err != nil {
		return err
	}
	return l.await(ctx, func() error {
		status, err := l.Client().Status(ctx)
		if err == nil && status.Revision < applied.Revision {
			err = errors.New("the documents are not in force")
		}
		return err
	})
}

// checkStatus returns an error unless all switches, racks and agents are enforcing the policy.
func (l *Lab) checkStatus(status api.Status) error {
	for _, s := range status.Switches {
		if !s.Programmed {
			return fmt.Errorf("switch %s is not programmed", s.Name)
		}
	}
	for _, r := range status.Racks {
		if r.Learning || r.Owner == "" {
			return fmt.Errorf("rack %s is not taken over yet", r.Name)
		}
		for _, h := range r.Hosts {
			if !h.Shaping && !slices.Contains(l.config.Agentless, h.Name) {
				return fmt.Errorf("the agent of %s is not shaping: %v", h.Name, status.Warnings)
			}
		}
	}
	return nil
}

// StartController runs the controller, with the documents that it last had, and waits until it is ready.
func (l *Lab) StartController(ctx context.Context) error {
	// The address must be free. If another controller listened there, it would get the lab's documents.
	probe, err := net.Listen("tcp", cmp.Or(l.config.HTTP, "127.0.0.1:0"))
	if err != nil {
		return fmt.Errorf("the lab's controller needs another HTTP address: %w", err)
	}
	l.config.HTTP = probe.Addr().String()
	_ = probe.Close()

	cmd := exec.Command(l.config.Binary, "controller",
		"--data-dir", l.path("data"),
		"--http", l.config.HTTP,
		"--grpc", "unix:"+l.path(agentSocket),
		"--openflow", "unix:"+l.path(openflowSocket))
	if err := l.daemons().Start("controller", cmd); err != nil {
		return err
	}
	return l.await(ctx, func() error {
		_, err := l.Client().Services(ctx, api.Filter{})
		return err
	})
}

// StartAgent runs the agent of a host.
func (l *Lab) StartAgent(host string) error {
	if err := l.checkHost(host); err != nil {
		return err
	}
	cmd := l.Command(context.Background(), host, l.config.Binary, "agent", "--name", host, "--interface", wiring.HostInterface, "--controller", "unix:"+l.path(agentSocket))
	return l.daemons().Start("agent."+host, cmd)
}

// StopController ends the controller with a signal.
func (l *Lab) StopController(signal syscall.Signal) error {
	return l.daemons().Stop("controller", signal)
}

// StopAgent ends the agent of a host with a signal.
func (l *Lab) StopAgent(host string, signal syscall.Signal) error {
	return l.daemons().Stop("agent."+host, signal)
}

// startDaemon runs a program in a host's namespace, and records it under a name.
func (l *Lab) startDaemon(name, host string, argv ...string) error {
	return l.daemons().Start(name, l.command(context.Background(), host, argv...))
}

// pollInterval is short, since tests wait for many labs and changes.
const pollInterval = 50 * time.Millisecond

// await calls check until it succeeds, for up to a minute. It gives up early if ctx or a daemon has ended.
func (l *Lab) await(ctx context.Context, check func() error) error {
	deadline := time.Now().Add(time.Minute)
	for {
		err := check()
		if err == nil {
			return nil
		}
		if fatal := cmp.Or(ctx.Err(), l.daemons().Check()); fatal != nil {
			return fatal
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("the lab is not ready after a minute: %w", err)
		}
		time.Sleep(pollInterval)
	}
}
