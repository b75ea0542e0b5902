// Package pipeline decides what a switch's table 0 and meters should hold, and
// which changes bring them there. It does no I/O.
package pipeline

import (
	"time"

	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// Plan is what the controller wants of a switch.
type Plan struct {
	Policy *policy.Policy
	Switch *topology.Switch
	// Unshaped names the hosts with no agent. Their meters are exact, and their
	// traffic within the rack is counted and metered too.
	Unshaped map[string]bool
	Limits   map[lane.ID]units.Rate // set from live demand
	// ControlPort is the TCP port to which agents connect, or 0.
	ControlPort uint16
}

// Cookie marks Parley's flows. It spells "parley".
const Cookie = 0x7061726c6579

// Priorities, all below the default of ovs-ofctl, so that a flow added by hand wins.
// Each rule has two: its live flow sits just above its static one.
const (
	priorityForward   = 1
	priorityCrossRack = 2
	priorityBypass    = priorityCrossRack + 2*policy.MaxRules
	priorityInRack    = priorityBypass + 1
	priorityNeighbors = priorityInRack + 2*policy.MaxRules
	priorityControl   = priorityNeighbors + 1
	priorityBlock     = priorityControl + 1
)

const (
	// liveTimeout ends a live limit whose controller is gone.
	liveTimeout = 60 * time.Second
	// headroom keeps the meter of a host that shapes its own traffic from firing.
	headroom = 1.1
)

// A Slot is a purpose for a meter.
type Slot struct {
	Lane lane.ID
	Live bool
}

type wantedFlow struct {
	openflow.Flow
	slot Slot // zero if the flow belongs to no lane
}

type wantedMeter struct {
	slot  Slot
	rate  units.Rate
	burst units.Size
	need  need
}

// A need ranks the meters, for a switch that has too few.
type need uint8

const (
	liveLimit need = iota
	staticCap
	counting // meters count at once, flows only twice a second or so
)

type wanted struct {
	Plan
	forward openflow.Instructions
	flows   []wantedFlow
	meters  []wantedMeter
}

func want(plan Plan) *wanted {
	mode := plan.Policy.Topology.Forwarding
	w := &wanted{Plan: plan, forward: openflow.Instructions{Normal: mode.Table == 0, Goto: mode.Table}}
	w.add(priorityForward, openflow.Match{}, w.forward, Slot{})
	for _, link := range plan.Policy.Topology.Links {
		if !plan.Policy.Topology.Uses(link) && (link.From.Switch == plan.Switch || link.To.Switch == plan.Switch) {
			w.add(priorityBlock, openflow.Match{InPort: link.End(plan.Switch).Number}, openflow.Instructions{}, Slot{})
		}
	}
	rack := plan.Switch.Rack
	if rack == nil {
		return w
	}
	for _, m := range neighborMatches() {
		w.add(priorityNeighbors, m, w.forward, Slot{})
	}
	var inRack []policy.Match
	for _, prefix := range rack.Prefixes() {
		inRack = append(inRack, policy.Match{Peer: prefix})
		w.add(priorityBypass, expand(policy.Match{Peer: prefix})[0], w.forward, Slot{})
	}
	for _, h := range rack.Hosts {
		w.control(h)
		w.classify(h, false, priorityCrossRack, []policy.Match{{}})
		if plan.Unshaped[h.Name] {
			w.classify(h, true, priorityInRack, inRack)
		}
	}
	return w
}

func (w *wanted) add(priority int, m openflow.Match, in openflow.Instructions, slot Slot) {
	f := openflow.Flow{FlowKey: openflow.FlowKey{Priority: uint16(priority), Match: m}, Instructions: in, Cookie: Cookie}
	if slot.Live {
		f.HardTimeout = uint16(liveTimeout / time.Second)
	}
	w.flows = append(w.flows, wantedFlow{f, slot})
}

// control gives Parley's own traffic a meter of its own, in a lane with no service.
// Without the meter its flows are left out, since anyone could use them.
func (w *wanted) control(h *topology.Host) {
	slot := Slot{Lane: lane.ID{Host: h.Name}}
	w.meters = append(w.meters, wantedMeter{slot, lane.ControlRate(h.Capacity()).Scale(2), units.MB, counting})
	for _, m := range controlMatches(w.ControlPort) {
		m.InPort = h.Port
		w.add(priorityControl, m, w.forward, slot)
	}
}

// classify adds the flows and meters for the part of a host's traffic that lies in region.
func (w *wanted) classify(h *topology.Host, inRack bool, priority int, region []policy.Match) {
	rules := w.Policy.OnHost(h).Rules
	metered := map[lane.ID]bool{}
	for i := len(rules) - 1; i >= 0; i-- {
		service := rules[i].Service
		if i+1 < len(rules) && service != rules[i+1].Service {
			priority += 2
		}
		id := lane.ID{Host: h.Name, Service: service.Path, InRack: inRack}
		ceiling := w.Policy.Ceiling(h, service, policy.TX, inRack)
		_, limited := w.Limits[id]
		for _, m := range expandWithin(rules[i].Match, region) {
			m.InPort = h.Port
			if ceiling == 0 {
				w.add(priority, m, openflow.Instructions{}, Slot{})
				continue
			}
			w.add(priority, m, w.forward, Slot{id, false})
			if limited {
				w.add(priority+1, m, w.forward, Slot{id, true})
			}
			if !metered[id] {
				metered[id] = true
				w.meter(h, id, ceiling, service.Burst)
			}
		}
	}
}

func (w *wanted) meter(h *topology.Host, id lane.ID, ceiling units.Rate, burst units.Size) {
	factor := headroom
	if w.Unshaped[h.Name] {
		factor = 1
	}
	if ceiling < h.Rate {
		w.meters = append(w.meters, wantedMeter{Slot{id, false}, ceiling.Scale(factor), burst, staticCap})
	} else {
		w.meters = append(w.meters, wantedMeter{Slot{id, false}, h.Rate.Scale(2), 0, counting})
	}
	if limit, limited := w.Limits[id]; limited {
		w.meters = append(w.meters, wantedMeter{Slot{id, true}, min(limit, ceiling).Scale(factor), burst, liveLimit})
	}
}
