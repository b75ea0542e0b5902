// Package switchagent keeps one OpenFlow 1.3 session with each switch. It holds
// the switch to the controller's plan, and reports its counters and ports.
// It serves the controller package alone: plans and readings are internal types.
//
// Each session has a goroutine that repeats one step: become the switch's master,
// read the counters if they are due, and send the difference between the plan and
// what the switch holds. Every few seconds an audit reads all flows, groups and
// meters back, so that what was changed by hand is repaired. A switch reports
// it if all flows are wiped, and an audit then follows at once.
//
// A change that the switch refuses becomes a warning in the reading, and is tried
// again after the next audit, in another way if the refusal shows one. If the switch has had a master with a later epoch,
// the session writes nothing and reports that epoch. A switch that stops answering
// is disconnected and reported as gone. It keeps its flows and meters, and the
// next session takes them over without disturbing traffic.
package switchagent

import (
	"log/slog"
	"runtime"
	"sync"

	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/topology"
)

// Fleet serves all switches. A slow one holds up no other.
type Fleet struct {
	log    *slog.Logger
	report func(dpid uint64, r *orders.Reading, urgent bool)
	// cores is a semaphore that a session holds while it computes its changes.
	cores chan struct{}

	// mu guards the maps, whose keys are dpids. It is also held during report, so that a replaced session cannot report.
	mu       sync.Mutex
	plans    map[uint64]*orders.Plan
	sessions map[uint64]*session
	names    map[uint64]string // as the topology has them
}

// NewFleet returns a Fleet that calls report with each new reading, and with
// nil when a switch is gone. Urgent means that a port changed or a usage jumped.
// report must neither block nor call the Fleet.
func NewFleet(log *slog.Logger, report func(dpid uint64, r *orders.Reading, urgent bool)) *Fleet {
	// Hundreds of sessions that compute at once would crowd out the controller's rounds.
	halfTheCores := max(runtime.GOMAXPROCS(0)/2, 1)
	return &Fleet{
		log:      log,
		report:   report,
		cores:    make(chan struct{}, halfTheCores),
		plans:    map[uint64]*orders.Plan{},
		sessions: map[uint64]*session{},
	}
}

// Set gives a switch its plan, which must not change afterwards. A switch that has none, or nil, is left as it is.
func (f *Fleet) Set(dpid uint64, plan *orders.Plan) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if plan == nil {
		delete(f.plans, dpid)
	} else {
		f.plans[dpid] = plan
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
