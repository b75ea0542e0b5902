package pipeline

import (
	"net/netip"
	"slices"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// Learn finds what an earlier controller's meters are for, so that they can be read before anything
// is changed. It returns the live limits on what hosts send, and whether the switch has Parley's flows at all.
func (t *Table) Learn(plan Plan) (limits map[lane.ID]units.Rate, programmed bool) {
	if !slices.ContainsFunc(t.flows.entries, func(e entry) bool { return e.own }) {
		return nil, false
	}
	senders, receivers := meteredHosts(plan)
	limits = map[lane.ID]units.Rate{}
	for _, f := range t.flows.entries {
		// The flows of a tx lane match the host's port, and those of an rx lane its address.
		key := t.flows.keyOf(&f).Key()
		host, direction := senders[key.Match.InPort], policy.TX
		if key.Match.InPort == 0 {
			host, direction = receivers[key.Match.Destination], policy.RX
		}
		slot, ownMeter := t.meters.own[f.Meter]
		lacksPurpose := ownMeter && slot == (Slot{})
		if lacksPurpose && f.own && host != nil {
			slot = slotAt(int(key.Priority), plan.Policy.OnHost(host).Rules, host, direction)
			t.meters.own[f.Meter] = slot
		}
		if slot.Live && slot.Lane.Direction == policy.TX {
			limits[slot.Lane] = units.Rate(t.meters.have[f.Meter].Rate) * units.Kbit
		}
	}
	return limits, true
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

// slotAt returns the slot of the flows to which addLanes gives a priority, or the zero Slot if there are none.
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
	for i := len(rules) - 1; i >= 0 && rulePriority <= priority; i-- {
		if needsHigherPriority(rules, i) {
			rulePriority += prioritiesPerRule
		}
		live := priority == rulePriority+liveOffset
		if live || priority == rulePriority {
			id.Service = rules[i].Service.Path
			return Slot{Lane: id, Live: live}
		}
	}
	return Slot{}
}

// Forget drops what Learn found, so that Reconcile gives each meter the purpose of the flows that use it.
func (t *Table) Forget() {
	for id := range t.meters.own {
		t.meters.own[id] = Slot{}
	}
}
