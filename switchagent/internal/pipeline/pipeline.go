// Package pipeline decides what flows, groups and meters a switch should hold,
// and which changes bring them there. It does no I/O.
package pipeline

import (
	"sync"
	"time"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
)

// Plan is what the controller wants of a switch.
type Plan = orders.Plan

// Cookie marks Parley's flows. It spells "parley".
const Cookie = 0x7061726c6579

// A packet meets one meter in a table. A spine has no tx lanes, and so has its rx lanes in table 0.
const (
	txTable = iota
	rxTable
	forwardTable
)

// Tables is how many tables Parley uses at most.
const Tables = forwardTable + 1

// Priorities, all below the default of ovs-ofctl, so that a flow added by hand wins.
// Each rule has two: its live flow sits just above its static one.
const (
	priorityNext      = 1
	priorityCrossRack = 2
	priorityBypass    = priorityCrossRack + 2*policy.MaxRules
	priorityInRack    = priorityBypass + 1
	priorityUnmanaged = priorityInRack // among rx lanes
	priorityNeighbors = priorityInRack + 2*policy.MaxRules
	priorityControl   = priorityNeighbors + 1
)

// liveTimeout ends a live limit whose controller is gone.
// Its flows are renewed once they are older than renewAfter.
const liveTimeout, renewAfter = 60 * time.Second, 20 * time.Second

// A Slot is a purpose for a meter. That of a meter for a whole service has no Host.
type Slot struct {
	Lane lane.ID
	Live bool
}

type wantedFlow struct {
	openflow.Flow
	lane  lane.ID // zero if the flow belongs to none
	slot  Slot
	ports []uint32 // of its group, if it needs one
}

type wanted struct {
	Plan
	flows    []wantedFlow
	meters   []wantedMeter
	warnings []string

	ownTraffic []openflow.Match
	matches    []openflow.Match         // scratch
	metered    map[*policy.Service]bool // likewise
}

// A rack's switch has over a thousand flows, and hundreds of switches take turns with a few such lists.
var spare = sync.Pool{New: func() any { return &wanted{metered: map[*policy.Service]bool{}} }}

// A stage is one of Parley's tables, and the way on from it.
type stage struct {
	table uint8
	next  openflow.Instructions
}

// want returns what the caller may put in spare.
func want(plan Plan) *wanted {
	w, mode := spare.Get().(*wanted), plan.Policy.Topology.Forwarding
	w.Plan, w.flows, w.meters, w.warnings = plan, w.flows[:0], w.meters[:0], nil
	w.ownTraffic = controlMatches(plan.ControlPort)
	first := stage{txTable, openflow.Instructions{Goto: mode.Table}}
	if mode.Normal {
		first.next.Output = openflow.PortNormal
	} else if mode.Table == 0 {
		first.next.Goto = forwardTable
	}
	if plan.Routes != nil {
		w.route()
	}
	switch {
	case len(plan.Receivers) == 0:
	case plan.Switch.Rack == nil:
		w.receive(first)
	case mode.Table == rxTable:
		w.warnings = append(w.warnings, "with forwarding: table:1 it has no table in which to meter what it sends into the next rack; hand over at table 2 or later")
	default:
		second := stage{rxTable, first.next}
		w.pass(second)
		w.receive(second)
		first.next = openflow.Instructions{Goto: rxTable}
	}
	w.pass(first)
	if plan.Switch.Rack != nil {
		w.transmit(first)
	}
	return w
}

func (w *wanted) add(table uint8, priority int, m openflow.Match, in openflow.Instructions, slot Slot) {
	f := openflow.Flow{FlowKey: openflow.FlowKey{Table: table, Priority: uint16(priority), Match: m}, Instructions: in, Cookie: Cookie}
	if slot.Live {
		f.HardTimeout = uint16(liveTimeout / time.Second)
	}
	w.flows = append(w.flows, wantedFlow{Flow: f, lane: slot.Lane, slot: slot})
}

// pass lets through what belongs to no lane.
func (w *wanted) pass(s stage) {
	w.add(s.table, priorityNext, openflow.Match{}, s.next, Slot{})
	for _, m := range neighborMatches() {
		w.add(s.table, priorityNeighbors, m, s.next, Slot{})
	}
}
