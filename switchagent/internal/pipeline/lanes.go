package pipeline

import (
	"slices"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

const (
	// headroom keeps a meter from dropping traffic that an agent already shapes to the same limit.
	headroom = 1.1
	// countingFactor puts a meter that only counts so far above the host's rate that it never drops.
	countingFactor = 4
	// controlFactor and controlBurst put the meter of Parley's own traffic well above what an agent
	// lets through, so that it drops only a flood that poses as such traffic.
	controlFactor = 2
	controlBurst  = units.MB
)

// addSenders meters what each host of the switch's rack sends, at its port.
// Traffic within the rack is metered only for a host that has no agent to shape it.
func (l *layout) addSenders(s stage) {
	anywhere := []policy.Match{{}}
	var inRack []policy.Match
	for _, prefix := range l.Switch.Rack.Prefixes() {
		inRack = append(inRack, policy.Match{Peer: prefix})
		l.addFlow(s.table, priorityBypass, toPrefix(prefix), s.next, Slot{})
	}
	for _, h := range l.Switch.Rack.Hosts {
		fromPort := func(m openflow.Match) openflow.Match {
			m.InPort = h.Port
			return m
		}
		l.addControl(s, h, openflow.Match{InPort: h.Port}, lane.ID{Host: h.Name})
		l.addLanes(s, priorityCrossRack, h, lane.ID{}, anywhere, fromPort)
		if l.Unshaped[h.Name] {
			l.addLanes(s, priorityInRack, h, lane.ID{InRack: true}, inRack, fromPort)
		}
	}
}

// addReceivers meters what goes on to hosts in adjacent racks, before the link that it could fill.
func (l *layout) addReceivers(s stage) {
	for _, h := range l.Receivers {
		// The lane of all senders, and that of some who are told apart from them.
		usual := lane.ID{Direction: policy.RX}
		apart, senders := lane.ID{Direction: policy.RX, FromUnmanaged: true}, l.UnmanagedSenders
		if slices.Contains(l.Flooded, h.Name) {
			usual, apart = apart, usual
			senders = l.ManagedSenders
		}
		var all, fromSenders []policy.Match
		for _, address := range h.Addresses {
			all = append(all, policy.Match{Address: address})
			for _, sender := range senders {
				fromSenders = append(fromSenders, policy.Match{Address: address, Peer: sender})
			}
			l.addControl(s, h, toPrefix(address), lane.ID{Host: h.Name, Direction: policy.RX})
		}
		l.addLanes(s, priorityCrossRack, h, usual, all, reversed)
		l.addLanes(s, priorityUnmanaged, h, apart, fromSenders, reversed)
	}
}

// addControl gives Parley's own traffic a meter in a lane with no service.
// within narrows that traffic to the host's port or to one of its addresses.
func (l *layout) addControl(s stage, h *topology.Host, within openflow.Match, id lane.ID) {
	if l.Policy.Topology.ObserveOnly {
		return
	}
	slot := Slot{Lane: id}
	// The calls for the addresses of one host follow each other, and share a meter.
	hasMeter := len(l.meters) > 0 && l.meters[len(l.meters)-1].slot == slot
	if !hasMeter {
		rate := lane.ControlRate(h.Capacity()).Scale(controlFactor)
		l.meters = append(l.meters, wantedMeter{slot: slot, rate: rate, burst: controlBurst, kind: counting})
	}
	for _, m := range l.controlTraffic {
		m.InPort = within.InPort
		m.Destination = within.Destination
		if within.EthType == 0 || within.EthType == m.EthType {
			l.addFlow(s.table, priorityControl, m, s.next, slot)
		}
	}
}

// addLanes adds the flows and meters for the part of a host's traffic that lies in region.
// Their lanes are id with the host and each service filled in. Rules describe a packet as
// the host sends it, and place turns such a match into the one that the switch needs.
//
// The host's last rule gets the given priority, and earlier rules get higher ones.
// slotAt must be able to tell the service from the priority.
func (l *layout) addLanes(s stage, priority int, h *topology.Host, id lane.ID, region []policy.Match, place func(openflow.Match) openflow.Match) {
	rules := l.Policy.OnHost(h).Rules
	id.Host = h.Name
	clear(l.metered)
	for i := len(rules) - 1; i >= 0; i-- {
		if needsHigherPriority(rules, i) {
			priority += prioritiesPerRule
		}
		service := rules[i].Service
		id.Service = service.Path
		ceiling := l.Policy.Ceiling(h, service, id.Direction, id.InRack)
		if l.Policy.Topology.ObserveOnly {
			ceiling = units.Unlimited
		}
		_, limited := l.Limits[id]
		// A switch cannot tell an ACK from data. Where an agent shapes, the switch leaves what may be either to that.
		// Elsewhere it takes every packet for data.
		hasAgent := !l.Unshaped[id.Host] && !id.FromUnmanaged
		if rules[i].ACK == policy.OnlyACKs && !hasAgent {
			continue
		}
		match := rules[i].Match
		match.ACK = 0
		l.matches = expandWithin(l.matches[:0], match, region)
		for _, m := range l.matches {
			m = place(m)
			if rules[i].ACK != 0 && hasAgent {
				l.addFlow(s.table, priority, m, s.next, Slot{})
				continue
			}
			if ceiling == 0 { // a flow with no instructions drops, and needs no meter
				l.addFlow(s.table, priority, m, openflow.Instructions{}, Slot{})
				continue
			}
			l.addFlow(s.table, priority, m, s.next, Slot{Lane: id})
			if limited {
				l.addFlow(s.table, priority+liveOffset, m, s.next, Slot{Lane: id, Live: true})
			}
			if !l.metered[service] {
				l.metered[service] = true
				l.addMeters(h, id, ceiling, service.Burst)
			}
		}
	}
}

// needsHigherPriority reports whether rule i must win over the next rule. Adjacent rules of one service share a priority, if their flows act alike.
func needsHigherPriority(rules []policy.Rule, i int) bool {
	return i+1 < len(rules) && (rules[i].Service != rules[i+1].Service || rules[i].ACK != rules[i+1].ACK)
}

// addMeters adds a lane's static meter, and its live meter if it has a limit.
func (l *layout) addMeters(h *topology.Host, id lane.ID, ceiling units.Rate, burst units.Size) {
	static := wantedMeter{slot: Slot{Lane: id}, rate: h.Rate.Scale(countingFactor), kind: counting}
	if ceiling < h.Rate {
		rate, exact := meterRate(l.Plan, id, ceiling)
		static = wantedMeter{slot: Slot{Lane: id}, rate: rate, burst: burst, kind: staticCap, exact: exact}
	}
	l.meters = append(l.meters, static)
	if _, limited := l.Limits[id]; limited {
		l.meters = append(l.meters, liveMeterOf(l.Plan, id))
	}
}

// meterRate returns the rate of the meter that holds a lane to a limit. It is exact where no agent shapes the lane.
func meterRate(plan Plan, id lane.ID, limit units.Rate) (rate units.Rate, exact bool) {
	if plan.Unshaped[id.Host] || id.FromUnmanaged {
		return limit, true
	}
	return limit.Scale(headroom), false
}

// liveMeterOf returns the meter for a lane's live limit. Its flows hide the static ones, so it must also keep the static cap.
func liveMeterOf(plan Plan, id lane.ID) wantedMeter {
	service := plan.Policy.Service(id.Service)
	host := plan.Policy.Topology.Host(id.Host)
	ceiling := plan.Policy.Ceiling(host, service, id.Direction, id.InRack)
	rate, exact := meterRate(plan, id, min(plan.Limits[id], ceiling))
	return wantedMeter{slot: Slot{Lane: id, Live: true}, rate: rate, burst: service.Burst, kind: liveLimit, exact: exact}
}
