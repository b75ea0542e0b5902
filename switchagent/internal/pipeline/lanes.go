package pipeline

import (
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// headroom keeps a meter from firing on traffic that agents shape.
const headroom = 1.1

// transmit meters what each host of the switch's rack sends, at its port.
func (w *wanted) transmit(s stage) {
	var inRack []policy.Match
	for _, prefix := range w.Switch.Rack.Prefixes() {
		inRack = append(inRack, policy.Match{Peer: prefix})
		w.add(s.table, priorityBypass, expandPeer(prefix), s.next, Slot{})
	}
	for _, h := range w.Switch.Rack.Hosts {
		fromPort := func(m openflow.Match) openflow.Match {
			m.InPort = h.Port
			return m
		}
		w.control(s, h, fromPort(openflow.Match{}), lane.ID{Host: h.Name})
		w.classify(s, priorityCrossRack, h, lane.ID{}, []policy.Match{{}}, fromPort)
		if w.Unshaped[h.Name] {
			w.classify(s, priorityInRack, h, lane.ID{InRack: true}, inRack, fromPort)
		}
	}
}

// receive meters what goes on to hosts in the racks next door, before the link that it could fill.
func (w *wanted) receive(s stage) {
	for _, h := range w.Receivers {
		var all, fromUnmanaged []policy.Match
		for _, address := range h.Addresses {
			all = append(all, policy.Match{Address: address})
			for _, sender := range w.UnmanagedSenders {
				fromUnmanaged = append(fromUnmanaged, policy.Match{Address: address, Peer: sender})
			}
			w.control(s, h, expandPeer(address), lane.ID{Host: h.Name, Direction: policy.RX})
		}
		w.classify(s, priorityCrossRack, h, lane.ID{Direction: policy.RX}, all, reversed)
		w.classify(s, priorityUnmanaged, h, lane.ID{Direction: policy.RX, FromUnmanaged: true}, fromUnmanaged, reversed)
	}
}

// control gives Parley's own traffic, within some packets, a meter of its own in a lane with no service.
// Without the meter its flows are left out, since anyone could use them.
func (w *wanted) control(s stage, h *topology.Host, within openflow.Match, id lane.ID) {
	if w.Policy.Topology.ObserveOnly {
		return
	}
	slot := Slot{Lane: id}
	if len(w.meters) == 0 || w.meters[len(w.meters)-1].slot != slot {
		w.meters = append(w.meters, wantedMeter{slot: slot, rate: lane.ControlRate(h.Capacity()).Scale(2), burst: units.MB, need: counting})
	}
	for _, m := range w.ownTraffic {
		m.InPort, m.Destination = within.InPort, within.Destination
		if within.EthType == 0 || within.EthType == m.EthType {
			w.add(s.table, priorityControl, m, s.next, slot)
		}
	}
}

// classify adds the flows and meters for the part of a host's traffic that lies
// in region. Its lanes are like id. place turns the host's view of a packet into the switch's.
func (w *wanted) classify(s stage, priority int, h *topology.Host, id lane.ID, region []policy.Match, place func(openflow.Match) openflow.Match) {
	rules := w.Policy.OnHost(h).Rules
	clear(w.metered)
	for i := len(rules) - 1; i >= 0; i-- {
		service := rules[i].Service
		if i+1 < len(rules) && service != rules[i+1].Service {
			priority += 2
		}
		id.Host, id.Service = h.Name, service.Path
		ceiling := w.Policy.Ceiling(h, service, id.Direction, id.InRack)
		if w.Policy.Topology.ObserveOnly {
			ceiling = units.Unlimited
		}
		_, limited := w.Limits[id]
		w.matches = expandWithin(w.matches[:0], rules[i].Match, region)
		for _, m := range w.matches {
			m = place(m)
			if ceiling == 0 {
				w.add(s.table, priority, m, openflow.Instructions{}, Slot{})
				continue
			}
			w.add(s.table, priority, m, s.next, Slot{id, false})
			if limited {
				w.add(s.table, priority+1, m, s.next, Slot{id, true})
			}
			if !w.metered[service] {
				w.metered[service] = true
				w.meter(h, id, ceiling, service.Burst)
			}
		}
	}
}

func (w *wanted) meter(h *topology.Host, id lane.ID, ceiling units.Rate, burst units.Size) {
	exact, factor := tightness(w.Plan, id)
	if ceiling < h.Rate {
		w.meters = append(w.meters, wantedMeter{Slot{id, false}, ceiling.Scale(factor), burst, staticCap, exact})
	} else {
		w.meters = append(w.meters, wantedMeter{slot: Slot{id, false}, rate: h.Rate.Scale(4), need: counting})
	}
	if _, limited := w.Limits[id]; limited {
		w.meters = append(w.meters, liveMeterOf(w.Plan, id))
	}
}

func tightness(plan Plan, id lane.ID) (exact bool, factor float64) {
	if plan.Unshaped[id.Host] || id.FromUnmanaged {
		return true, 1
	}
	return false, headroom
}

func liveMeterOf(plan Plan, id lane.ID) wantedMeter {
	service, h := plan.Policy.Service(id.Service), plan.Policy.Topology.Host(id.Host)
	exact, factor := tightness(plan, id)
	return wantedMeter{Slot{id, true}, min(plan.Limits[id], plan.Policy.Ceiling(h, service, id.Direction, id.InRack)).Scale(factor), service.Burst, liveLimit, exact}
}
