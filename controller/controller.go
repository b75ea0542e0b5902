// Package controller runs the control loop: it observes agents and switches,
// estimates demand, allocates, and enforces the result through both. Controllers
// that share an etcd divide the racks among them.
package controller

import (
	"cmp"
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/controller/internal/peerpb"
	"github.com/parley-sdn/parley/controller/internal/site"
	"github.com/parley-sdn/parley/internal/credentials/identity"
	"github.com/parley-sdn/parley/internal/report/version"
	"github.com/parley-sdn/parley/internal/transport/control"
	"github.com/parley-sdn/parley/internal/transport/limit"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/store"
	"github.com/parley-sdn/parley/switchagent"
)

// Limits on those who connect. One Open vSwitch may have many bridges, and one machine many agents.
const (
	mostAgents, mostSwitches, mostPerAddress = 1 << 16, 1 << 14, 1 << 14
	mostStreams                              = 1024 // on one connection
	largestReport                            = 2 << 20
	smallWindow                              = 1 << 16 // what may wait to be read, on each of thousands of connections
)

// Config says what a controller works with.
type Config struct {
	// Name is its own among the controllers of a site. By default it is Advertise.
	Name string
	// Advertise is where agents and other controllers reach Agents. By default it is that listener's address.
	Advertise string
	Store     *store.Store
	Agents    net.Listener // gRPC
	Switches  net.Listener // OpenFlow
	// TLS holds its certificate, and as RootCAs the authority of all who may connect. Unix sockets do without.
	TLS *tls.Config
	Log *slog.Logger // slog.Default() if nil
}

// Controller is safe for concurrent use.
type Controller struct {
	config Config
	self   store.Member
	inbox  *inbox
	agents *agents
	peers  *peers
	fleet  *switchagent.Fleet
	view   atomic.Pointer[view]

	survey       surveyor
	discovering  sync.Mutex
	rounds, busy atomic.Int64 // how many, and how many ns
	rackRounds   atomic.Int64
}

// New returns a controller that does nothing until Run.
func New(config Config) *Controller {
	config.Log = cmp.Or(config.Log, slog.Default())
	if own := config.Agents.Addr(); config.Advertise == "" {
		config.Advertise = own.String()
		if own.Network() == "unix" {
			config.Advertise = "unix:" + own.String()
		}
	}
	c := &Controller{config: config, inbox: newInbox(), self: store.NewMember(cmp.Or(config.Name, config.Advertise), config.Advertise, version.Get())}
	c.agents = &agents{log: config.Log, inbox: c.inbox, links: map[string]*link{}}
	c.peers = &peers{controller: c, followed: map[store.Member]*peer{}, followers: map[*follower]bool{}}
	c.fleet = switchagent.NewFleet(config.Log, c.inbox.read)
	c.view.Store(new(view))
	return c
}

// Run controls until ctx ends, and closes the listeners. Other controllers then take over at once.
// If there are none, switches go on forwarding, and agents return to the static policy.
func (c *Controller) Run(ctx context.Context) error {
	switches := limit.Listener(control.Listener(c.config.Switches), mostSwitches, mostPerAddress)
	if c.secures(switches) {
		switches = tls.NewListener(switches, identity.Demand(c.config.TLS, identity.Switch))
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return c.serveGRPC(ctx) })
	group.Go(func() error { return c.fleet.Serve(ctx, switches) })
	var running sync.WaitGroup
	join := func() { running.Go(func() { c.config.Store.Join(ctx, c.self) }) }
	running.Go(func() { c.config.Store.Watch(ctx, c.inbox.setState) })
	now := time.Now()
	(&loop{Controller: c, site: site.New(now), started: now, join: join, outranked: map[uint64]uint64{}}).run(ctx)
	c.peers.follow(ctx, nil)
	c.peers.running.Wait()
	running.Wait()
	return group.Wait()
}

func (c *Controller) secures(l net.Listener) bool {
	return c.config.TLS != nil && l.Addr().Network() == "tcp"
}

func (c *Controller) serveGRPC(ctx context.Context) error {
	options := []grpc.ServerOption{
		grpc.WaitForHandlers(true), grpc.KeepaliveParams(keepalive.ServerParameters{Time: wire.StaleAfter, Timeout: wire.StaleAfter, MaxConnectionIdle: 2 * wire.StaleAfter}),
		grpc.ConnectionTimeout(wire.StaleAfter), grpc.MaxConcurrentStreams(mostStreams), grpc.MaxRecvMsgSize(largestReport),
		grpc.StaticStreamWindowSize(smallWindow), grpc.StaticConnWindowSize(smallWindow), grpc.ReadBufferSize(512), grpc.WriteBufferSize(2 << 10),
	}
	if c.secures(c.config.Agents) {
		options = append(options, grpc.Creds(credentials.NewTLS(identity.Demand(c.config.TLS, identity.Host, identity.Controller))))
	}
	server := grpc.NewServer(options...)
	agentpb.RegisterControllerServer(server, c.agents)
	peerpb.RegisterPeerServer(server, c.peers)
	defer server.Stop()
	defer context.AfterFunc(ctx, server.Stop)()
	if err := server.Serve(limit.Listener(control.Listener(c.config.Agents), mostAgents, mostPerAddress)); ctx.Err() == nil {
		return err
	}
	return nil
}
