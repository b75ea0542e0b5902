package pipeline

import (
	"net/netip"
	"slices"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// Learn finds what an earlier controller's meters are for, so that they can be read before anything
// is changed. It returns the live limits on what hosts send, and whether the switch has Parley's flows at all.
func (t *Table) Learn(plan Plan) (limits map[lane.ID]units.Rate, programmed bool) {
	if !slices.ContainsFunc(t.flows.entries, func(e entry) bool { return e.own }) {
		return nil, false
	}
	r := t.newFlowReader(plan)
	limits = map[lane.ID]units.Rate{}
	for _, f := range t.flows.entries {
		slot, ownMeter := t.meters.own[f.Meter]
		lacksPurpose := ownMeter && slot == (Slot{})
		if lacksPurpose && f.own {
			slot = r.slotOf(t.flows.keyOf(&f).Key())
			t.meters.own[f.Meter] = slot
		}
		if slot.Live && slot.Lane.Direction == policy.TX {
			limits[slot.Lane] = units.Rate(t.meters.have[f.Meter].Rate) * units.Kbit
		}
	}
	return limits, true
}

// A flowReader tells what an earlier controller's flows are for, in either layout.
type flowReader struct {
	policy    *policy.Policy
	senders   map[uint32]*topology.Host
	receivers map[netip.Prefix]*topology.Host
	numbered  map[hostNumber]hostSide // as the hostTables have them
	ruleSets  *ruleSets
}

type hostNumber struct {
	meterTable uint8
	number     uint64
}

// A hostSide is what a host sends, or what it receives.
type hostSide struct {
	host      *topology.Host // nil if it is not known
	direction policy.Direction
}

func (t *Table) newFlowReader(plan Plan) flowReader {
	r := flowReader{policy: plan.Policy, numbered: map[hostNumber]hostSide{}, ruleSets: newRuleSets()}
	r.senders, r.receivers = meteredHosts(plan)
	for _, f := range t.flows.entries {
		if key := t.flows.keyOf(&f); f.own && key.Table()%tablesPerDirection == hostTable {
			r.numbered[hostNumber{key.Table() + meterTable, hostField.in(f.WriteMetadata)}] = r.hostOf(key.Key().Match)
		}
	}
	return r
}

// hostOf knows a tx lane by the host's port, and an rx lane by its address.
func (r flowReader) hostOf(m openflow.Match) hostSide {
	if m.InPort != 0 {
		return hostSide{r.senders[m.InPort], policy.TX}
	}
	return hostSide{r.receivers[m.Destination], policy.RX}
}

// slotOf returns the slot of a flow's meter, or the zero Slot if it is not that of a lane.
func (r flowReader) slotOf(key openflow.FlowKey) Slot {
	metadata := key.Match.Metadata
	isStaged := metadata.Mask != 0
	side := r.hostOf(key.Match)
	if isStaged {
		side = r.numbered[hostNumber{key.Table, hostField.in(metadata)}]
	}
	if side.host == nil {
		return Slot{}
	}
	rules := r.policy.OnHost(side.host).Rules
	if !isStaged {
		return slotAt(int(key.Priority), rules, side.host, side.direction)
	}
	for service, number := range r.ruleSets.of(rules, orders.PoolNothing).numbers {
		if number == serviceField.in(metadata) {
			id := lane.ID{
				Host: side.host.Name, Service: service.Path, Direction: side.direction,
				InRack: inRackFlag.in(metadata) != 0, FromUnmanaged: unmanagedFlag.in(metadata) != 0,
			}
			return Slot{Lane: id, Live: key.Priority == priorityFirst+liveOffset}
		}
	}
	return Slot{}
}

// meteredHosts returns the hosts that the switch may have meters for: those of its rack
// by port, and those of its own and adjacent racks by address.
func meteredHosts(plan Plan) (senders map[uint32]*topology.Host, receivers map[netip.Prefix]*topology.Host) {
	senders = map[uint32]*topology.Host{}
	receivers = map[netip.Prefix]*topology.Host{}
	for _, r := range plan.Policy.Topology.Racks {
		ownRack := r == plan.Switch.Rack
		leadsHere := func(l *topology.Link) bool { return l.FarEnd(r.Switch).Switch == plan.Switch }
		if !ownRack && !slices.ContainsFunc(r.Uplinks, leadsHere) {
			continue
		}
		for _, h := range r.Hosts {
			if ownRack {
				senders[h.Port] = h
			}
			for _, address := range h.Addresses {
				receivers[address] = h
			}
		}
	}
	return senders, receivers
}

// slotAt returns the slot of the flows to which addFlatLanes gives a priority, or the zero Slot if there are none.
func slotAt(priority int, rules []policy.Rule, h *topology.Host, direction policy.Direction) Slot {
	id := lane.ID{Host: h.Name, Direction: direction}
	rulePriority := priorityCrossRack
	switch {
	case direction == policy.TX && priority >= priorityInRack:
		id.InRack = true
		rulePriority = priorityInRack
	case direction == policy.RX && priority >= priorityUnmanaged:
		id.FromUnmanaged = true
		rulePriority = priorityUnmanaged
	}
	poolAllPriority := rulePriority + poolAllOffset
	for i := len(rules) - 1; i >= 0 && rulePriority <= priority; i-- {
		if needsHigherPriority(rules, i) {
			rulePriority += prioritiesPerRule
		}
		live := priority == rulePriority+liveOffset
		if live || priority == rulePriority {
			id.Service = rules[i].Service.Path
			if orders.NamesWorkload(rules[i]) {
				id.Service = lane.Unattributed // such a rule has no other flows
			}
			return Slot{Lane: id, Live: live}
		}
	}
	if priority == poolAllPriority || priority == poolAllPriority+liveOffset {
		id.Service = lane.Unattributed
		return Slot{Lane: id, Live: priority != poolAllPriority}
	}
	return Slot{}
}

// Forget drops what Learn found, so that Reconcile gives each meter the purpose of the flows that use it.
func (t *Table) Forget() {
	for id := range t.meters.own {
		t.meters.own[id] = Slot{}
	}
}
