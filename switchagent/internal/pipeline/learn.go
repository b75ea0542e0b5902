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
	senders, receivers := map[uint32]*topology.Host{}, map[netip.Prefix]*topology.Host{}
	for _, r := range plan.Policy.Topology.Racks {
		if r != plan.Switch.Rack && !slices.ContainsFunc(r.Uplinks, func(l *topology.Link) bool { return l.FarEnd(r.Switch).Switch == plan.Switch }) {
			continue
		}
		for _, h := range r.Hosts {
			if r == plan.Switch.Rack {
				senders[h.Port] = h
			}
			for _, address := range h.Addresses {
				receivers[address] = h
			}
		}
	}
	limits = map[lane.ID]units.Rate{}
	for _, f := range t.flows.entries {
		key := t.flows.keyOf(&f).Key()
		slot, own := t.meters.own[f.Meter]
		h, id := senders[key.Match.InPort], lane.ID{}
		if key.Match.InPort == 0 {
			h, id.Direction = receivers[key.Match.Destination], policy.RX
		}
		if own && f.own && h != nil && slot == (Slot{}) {
			slot = slotAt(int(key.Priority), plan.Policy.OnHost(h).Rules, h, id)
			t.meters.own[f.Meter] = slot
		}
		if slot.Live && slot.Lane.Direction == policy.TX {
			limits[slot.Lane] = units.Rate(t.meters.have[f.Meter].Rate) * units.Kbit
		}
	}
	return limits, true
}

// slotAt undoes classify. It returns the zero Slot for a priority that classify does not give.
func slotAt(priority int, rules []policy.Rule, h *topology.Host, id lane.ID) Slot {
	priority -= priorityCrossRack
	if priority >= priorityInRack-priorityCrossRack {
		priority -= priorityInRack - priorityCrossRack
		id.InRack, id.FromUnmanaged = id.Direction == policy.TX, id.Direction == policy.RX
	}
	for i := len(rules) - 1; i >= 0 && priority >= 0; i-- {
		if i+1 < len(rules) && rules[i].Service != rules[i+1].Service {
			priority -= 2
		}
		if priority == 0 || priority == 1 {
			id.Host, id.Service = h.Name, rules[i].Service.Path
			return Slot{id, priority == 1}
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
