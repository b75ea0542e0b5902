// Package pipeline decides what flows, groups and meters a switch should hold,
// and which changes bring them there. It does no I/O.
//
// A packet passes up to three tables. The first meters what a host sends, the second
// what a host in an adjacent rack receives, and the third forwards. Each lane has
// flows that lead to a static meter, which counts it and holds its cap. A lane with a
// live limit also has flows just above those, which lead to a live meter and time out
// unless they are renewed.
//
// A Table mirrors one switch. Load fills it with what the switch reports, and Reconcile
// turns a plan into the layout that it needs and returns the difference. The Table takes
// each change as done, so after a refusal it is wrong until the next Load.
//
// Flows and meters that are not Parley's are never touched. If they are in the way, or
// the switch has too few meters, Reconcile does what it can and returns warnings.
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

// A packet can meet only one meter in a table, so tx and rx lanes have a table each.
// A spine has no tx lanes, and so has its rx lanes in table 0.
const (
	txTable = iota
	rxTable
	forwardTable
)

// Tables is how many tables Parley uses at most.
const Tables = forwardTable + 1

// A rule takes two priorities: one for its static flows, and the next for its live ones.
const (
	liveOffset        = 1
	prioritiesPerRule = 2
	prioritiesPerBand = prioritiesPerRule * policy.MaxRules
)

// The priorities in the tables that meter. All are below the default of ovs-ofctl, so that a flow added by hand wins.
const (
	priorityNext      = 1                                     // passes on whatever nothing else matches
	priorityCrossRack = 2                                     // starts the band of the lanes across racks
	priorityBypass    = priorityCrossRack + prioritiesPerBand // keeps traffic within the rack out of those lanes
	priorityInRack    = priorityBypass + 1                    // starts the band of the tx lanes within the rack
	priorityUnmanaged = priorityInRack                        // starts the band of the rx lanes from unmanaged senders
	priorityNeighbors = priorityInRack + prioritiesPerBand    // ARP and neighbor discovery
	priorityControl   = priorityNeighbors + 1                 // Parley's own traffic
)

const (
	// liveTimeout ends a live limit whose controller is gone.
	liveTimeout = 60 * time.Second
	// renewAfter is the age at which live flows are renewed. It leaves time for a renewal to be late.
	renewAfter = 20 * time.Second
)

// A Slot is the purpose of a meter. A meter that the hosts of a service share has no Lane.Host,
// and one for Parley's own traffic has no Lane.Service. The zero Slot is no purpose.
type Slot struct {
	Lane lane.ID
	Live bool // the meter holds a live limit, not a static cap
}

// A wantedFlow is a flow whose meter and group have no ids yet.
type wantedFlow struct {
	openflow.Flow
	lane  lane.ID  // zero if the flow belongs to none
	slot  Slot     // the purpose of its meter; zero if it needs none
	ports []uint32 // the ports of its group, if it needs one
}

// A layout is all that a plan needs on its switch.
type layout struct {
	Plan
	flows    []wantedFlow
	meters   []wantedMeter
	warnings []string

	controlTraffic []openflow.Match
	// These two are scratch space for addLanes.
	matches []openflow.Match
	metered map[*policy.Service]bool
}

// layoutPool lets hundreds of switches take turns with a few layouts, since a rack's switch has over a thousand flows.
var layoutPool = sync.Pool{New: func() any { return &layout{metered: map[*policy.Service]bool{}} }}

// A stage is one of the tables that meter, and where a packet goes after it.
type stage struct {
	table uint8
	next  openflow.Instructions
}

// layoutOf returns the layout of a plan. The caller may put it in layoutPool afterwards.
func layoutOf(plan Plan) *layout {
	l := layoutPool.Get().(*layout)
	l.Plan = plan
	l.flows = l.flows[:0]
	l.meters = l.meters[:0]
	l.warnings = nil
	l.controlTraffic = controlMatches(plan.ControlPort)

	if plan.Routes != nil {
		l.addForwarding()
	}
	first := stage{txTable, toForwarding(plan)}
	switch {
	case len(plan.Receivers) == 0:
	case plan.Switch.Rack == nil:
		l.addReceivers(first)
	case plan.Policy.Topology.Forwarding.Table == rxTable:
		l.warnings = append(l.warnings, "with forwarding: table:1 it has no table in which to meter what it sends into the next rack; hand over at table 2 or later")
	default:
		second := stage{rxTable, first.next}
		l.addUnmetered(second)
		l.addReceivers(second)
		first.next = openflow.Instructions{Goto: rxTable}
	}
	l.addUnmetered(first)
	if plan.Switch.Rack != nil {
		l.addSenders(first)
	}
	return l
}

// toForwarding returns the instructions that hand a metered packet to whatever forwards it.
func toForwarding(plan Plan) openflow.Instructions {
	mode := plan.Policy.Topology.Forwarding
	next := openflow.Instructions{Goto: mode.Table}
	if mode.Normal {
		next.Output = openflow.PortNormal
	} else if mode.Table == 0 {
		next.Goto = forwardTable
	}
	return next
}

func (l *layout) addFlow(table uint8, priority int, m openflow.Match, in openflow.Instructions, slot Slot) {
	key := openflow.FlowKey{Table: table, Priority: uint16(priority), Match: m}
	f := openflow.Flow{FlowKey: key, Instructions: in, Cookie: Cookie}
	if slot.Live {
		f.HardTimeout = uint16(liveTimeout / time.Second)
	}
	l.flows = append(l.flows, wantedFlow{Flow: f, lane: slot.Lane, slot: slot})
}

// addUnmetered lets through what belongs to no lane.
func (l *layout) addUnmetered(s stage) {
	l.addFlow(s.table, priorityNext, openflow.Match{}, s.next, Slot{})
	for _, m := range neighborMatches() {
		l.addFlow(s.table, priorityNeighbors, m, s.next, Slot{})
	}
}
