// Package lab builds a topology on one Linux machine, out of network
// namespaces, shaped veth links and a private Open vSwitch, and runs Parley on it.
// It needs root, and leaves the machine's own interfaces and switches alone.
package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/lab/internal/daemon"
	"github.com/parley-sdn/parley/lab/internal/wiring"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
)

// DefaultName is the name of a lab that is given none.
const DefaultName = "lab"

const stateRoot = "/run/parley-lab"

// Config describes a lab.
type Config struct {
	Name  string          // several labs can run under different names
	Files []document.File // the topology, and any policies
	// Binary is the path of the parley command; by default, the running program.
	Binary string
	// HTTP is the controller's address; by default, a free port on loopback.
	HTTP string
	// Agentless names the hosts that get no agent.
	Agentless []string
	// Plain leaves out Parley until Start. The switches then forward by themselves.
	Plain bool
}

// Lab is a running lab. It belongs to this process until Detach: if the process
// dies, the next Up or Down of any lab removes what is left.
type Lab struct {
	place
	config   Config
	topology *topology.Topology
	plan     *wiring.Plan
	lock     io.Closer
}

// Up builds a lab, and returns when it enforces its policies. If it fails, or ctx ends, it leaves nothing.
func Up(ctx context.Context, c Config) (*Lab, error) {
	l, err := prepare(c)
	if err != nil {
		return nil, err
	}
	if err := removeAbandoned(); err != nil {
		return nil, err
	}
	l.lock, err = l.claim()
	if err != nil {
		return nil, err
	}
	if l.isDetached() && l.daemons().Check() == nil {
		return nil, errors.Join(fmt.Errorf("the lab %q is up already; take it down first, or choose another name", l.name), l.lock.Close())
	}
	for _, step := range []func(context.Context) error{l.remove, l.buildNetwork, l.startSwitches, l.markECN} {
		if err == nil {
			err = step(ctx)
		}
	}
	if err == nil && !c.Plain {
		err = l.Start(ctx)
	}
	if err != nil {
		return nil, errors.Join(cmp.Or(ctx.Err(), err), l.Down())
	}
	return l, nil
}

func prepare(c Config) (*Lab, error) {
	p, _, err := policy.Check(c.Files...)
	if err != nil {
		return nil, err
	}
	l := &Lab{config: c, topology: p.Topology}
	l.place, err = locate(c.Name)
	if err != nil {
		return nil, err
	}
	l.plan, err = wiring.New(p.Topology, l.namespace)
	if err != nil {
		return nil, err
	}
	if len(l.plan.Hosts) == 0 {
		return nil, errors.New("a lab needs a topology with hosts")
	}
	for _, host := range c.Agentless {
		if err := l.checkHost(host); err != nil {
			return nil, err
		}
	}
	if c.Binary == "" {
		l.config.Binary, err = os.Executable()
		if err != nil {
			return nil, err
		}
	}
	return l, checkMachine(len(l.plan.Bridges) > 0)
}

// Topology returns what the lab was built from.
func (l *Lab) Topology() *topology.Topology { return l.topology }

// Addresses returns those of a host's interface. Of a prefix, it has the first after the prefix's own.
func (l *Lab) Addresses(host string) []netip.Addr { return wiring.Addresses(l.topology.Host(host)) }

// Dir returns the folder with the lab's logs and sockets.
func (l *Lab) Dir() string { return l.dir }

// Detach leaves the lab running after this process, until the function Down.
func (l *Lab) Detach() error {
	return errors.Join(os.WriteFile(l.path("detached"), nil, 0o644), l.lock.Close())
}

// Down removes the lab, and ends every process in it.
func (l *Lab) Down() error { return errors.Join(l.remove(context.Background()), l.lock.Close()) }

// Down removes a detached lab, and what crashes left of any. It reports whether there was one of that name.
func Down(name string) (found bool, err error) {
	p, err := locate(name)
	if err != nil {
		return false, err
	}
	found = p.exists()
	if !found {
		return false, removeAbandoned()
	}
	if err := checkMachine(false); err != nil {
		return true, err
	}
	lock, err := p.claim()
	if err != nil {
		return true, err
	}
	return true, errors.Join(p.remove(context.Background()), lock.Close(), removeAbandoned())
}

// removeAbandoned removes the labs whose owners have died.
func removeAbandoned() (err error) {
	entries, _ := os.ReadDir(stateRoot)
	for _, entry := range entries {
		p, badName := locate(entry.Name())
		if badName != nil || p.isDetached() || checkMachine(false) != nil {
			continue
		}
		if lock, inUse := p.claim(); inUse == nil {
			if !p.isDetached() {
				err = errors.Join(err, p.remove(context.Background()))
			}
			_ = lock.Close()
		}
	}
	return err
}

// A place is where a lab of some name keeps its things. All of them can be found from it.
type place struct{ name, dir string }

var namePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,31}$`)

func locate(name string) (place, error) {
	name = cmp.Or(name, DefaultName)
	if !namePattern.MatchString(name) {
		return place{}, fmt.Errorf("%q is not a name for a lab: use up to 32 letters, digits, '-' and '_'", name)
	}
	return place{name, filepath.Join(stateRoot, name)}, nil
}

func (p place) path(name string) string { return filepath.Join(p.dir, name) }
func (p place) daemons() daemon.Dir     { return daemon.Dir(p.dir) }
func (p place) exists() bool            { return exists(p.dir) || len(p.namespaces()) > 0 }
func (p place) isDetached() bool        { return exists(p.path("detached")) }

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// claim locks the name. The kernel frees an abstract socket however its owner ends.
func (p place) claim() (io.Closer, error) {
	lock, err := net.Listen("unix", "@"+p.dir)
	if err != nil {
		return nil, fmt.Errorf("another process is using the lab %q", p.name)
	}
	return lock, nil
}
