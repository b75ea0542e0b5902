// Package switchagent keeps one OpenFlow 1.3 session with each switch. It holds
// the switch to the controller's plan, and reports its counters and ports.
// It serves the controller package alone: plans and readings are internal types.
package switchagent

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"runtime"
	"sync"
	"time"

	"github.com/parley-sdn/parley/internal/credentials/identity"
	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/topology"
)

// Fleet serves all switches. A slow one holds up no other.
type Fleet struct {
	log    *slog.Logger
	report func(dpid uint64, r *orders.Reading, urgent bool)
	// cores has a place for each session that is computing. Hundreds at once would crowd out the rounds.
	cores chan struct{}

	mu       sync.Mutex // also held during report, so that a replaced session cannot report
	plans    map[uint64]*orders.Plan
	sessions map[uint64]*session
	names    map[uint64]string
}

// NewFleet returns a Fleet that calls report with each new reading, and with
// nil when a switch is gone. Urgent means that a port changed or a usage jumped.
// report must neither block nor call the Fleet.
func NewFleet(log *slog.Logger, report func(dpid uint64, r *orders.Reading, urgent bool)) *Fleet {
	return &Fleet{log: log, report: report, cores: make(chan struct{}, max(runtime.GOMAXPROCS(0)/2, 1)), plans: map[uint64]*orders.Plan{}, sessions: map[uint64]*session{}}
}

// Set gives a switch its plan, which must not change afterwards. A switch that has none, or nil, is left as it is.
func (f *Fleet) Set(dpid uint64, plan *orders.Plan) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.plans[dpid] = plan
	if plan == nil {
		delete(f.plans, dpid)
	}
	if s := f.sessions[dpid]; s != nil {
		s.plan.Store(plan)
		s.wake()
	}
}

// SetTopology says which switch has which dpid, so that one whose certificate names another is turned away.
func (f *Fleet) SetTopology(t *topology.Topology) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.names = map[uint64]string{}
	for _, sw := range t.Switches {
		f.names[sw.DPID] = sw.Name
	}
}

// Serve accepts switches until ctx ends. They keep their flows and meters.
func (f *Fleet) Serve(ctx context.Context, listener net.Listener) error {
	var running sync.WaitGroup
	defer running.Wait()
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	for {
		conn, err := listener.Accept()
		switch {
		case err == nil:
			running.Go(func() { f.serve(ctx, conn) })
		case ctx.Err() != nil:
			return nil
		default: // most likely out of file descriptors, which passes
			f.log.Warn("cannot accept a switch", "error", err)
			time.Sleep(time.Second)
		}
	}
}

func (f *Fleet) serve(ctx context.Context, conn net.Conn) {
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	s, err := open(conn)
	if err != nil {
		_ = conn.Close()
		f.log.Warn("OpenFlow handshake failed", "peer", conn.RemoteAddr(), "error", err)
		return
	}
	defer s.Close()
	s.cores, s.log = f.cores, f.log.With("dpid", fmt.Sprintf("%#x", s.DPID))
	s.report = func(r *orders.Reading, urgent bool) {
		f.mu.Lock()
		defer f.mu.Unlock()
		if f.sessions[s.DPID] == s {
			f.report(s.DPID, r, urgent)
			if r == nil {
				delete(f.sessions, s.DPID)
			}
		}
	}

	if secured, ok := conn.(*tls.Conn); ok {
		_, s.name = identity.Of(secured.ConnectionState())
		if s.name == identity.AnySwitch {
			s.name = ""
		}
	}
	f.mu.Lock()
	if name := f.names[s.DPID]; name != "" && !s.mayBe(name) {
		f.mu.Unlock()
		s.log.Warn("a switch has the dpid of another, and is turned away", "certificate", s.name, "topology", name)
		return
	}
	replaced := f.sessions[s.DPID]
	f.sessions[s.DPID] = s
	s.plan.Store(f.plans[s.DPID])
	f.mu.Unlock()
	if replaced != nil {
		replaced.Close()
	}

	s.log.Info("switch connected")
	if err := s.run(); ctx.Err() == nil {
		s.log.Warn("switch disconnected", "error", err)
	}
	s.report(nil, true)
}
