// Package controller runs the control loop: it observes agents and switches,
// estimates demand, allocates, and enforces the result through both.
package controller

import (
	"context"
	"log/slog"
	"net"
	"net/netip"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/controller/internal/site"
	"github.com/parley-sdn/parley/internal/control"
	"github.com/parley-sdn/parley/internal/discovery"
	"github.com/parley-sdn/parley/store"
	"github.com/parley-sdn/parley/switchagent"
	"github.com/parley-sdn/parley/topology"
)

// Config says what a controller works with.
type Config struct {
	Name     string
	Store    *store.Store
	Agents   net.Listener // gRPC
	Switches net.Listener // OpenFlow
	Log      *slog.Logger // slog.Default() if nil
}

// Controller is safe for concurrent use.
type Controller struct {
	config Config
	inbox  *inbox
	agents *agents
	fleet  *switchagent.Fleet
	view   atomic.Pointer[view]

	rounds, busy atomic.Int64 // how many, and how many ns
}

// New returns a controller that does nothing until Run.
func New(config Config) *Controller {
	if config.Log == nil {
		config.Log = slog.Default()
	}
	c := &Controller{config: config, inbox: newInbox()}
	c.agents = &agents{log: config.Log, inbox: c.inbox, links: map[string]*link{}}
	c.fleet = switchagent.NewFleet(config.Log, c.inbox.read)
	c.view.Store(new(view))
	return c
}

// Run controls until ctx ends, and closes the listeners. Switches go on
// forwarding, and agents return to the static policy.
func (c *Controller) Run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return c.agents.serve(ctx, control.Listener{Listener: c.config.Agents}) })
	group.Go(func() error { return c.fleet.Serve(ctx, control.Listener{Listener: c.config.Switches}) })
	group.Go(func() error {
		c.config.Store.Watch(ctx, c.inbox.setState)
		return nil
	})
	(&loop{Controller: c, site: site.New()}).run(ctx)
	return group.Wait()
}

// Discover probes the connected switches for links, and for hosts with addresses in scan.
func (c *Controller) Discover(ctx context.Context, scan []netip.Prefix) (api.Network, error) {
	speeds, sightings, err := c.fleet.Probe(ctx, scan)
	known := new(topology.Topology)
	if p := c.view.Load().state.Policy; p != nil {
		known = p.Topology
	}
	return discovery.Assemble(speeds, sightings, known), err
}
