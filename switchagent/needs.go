package switchagent

import (
	"slices"

	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/internal/loop/route"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/switchagent/internal/pipeline"
	"github.com/parley-sdn/parley/topology"
)

// anyControlPort stands for the controller's, which no document states.
const anyControlPort = 1

// Needs returns what each switch of a policy's topology must hold while no lane has a live limit.
//
// Internal: only Parley's own packages may use this, and any release may change it.
func Needs(p *policy.Policy) []orders.Needs {
	var routes map[*topology.Switch]*route.Table
	if p.Topology.Forwarding == (topology.Forwarding{}) {
		routes = route.Compute(p.Topology, func(*topology.Link) bool { return true })
	}
	var all []orders.Needs
	for _, sw := range p.Topology.Switches {
		plan := orders.Plan{Policy: p, Switch: sw, Routes: routes[sw], ControlPort: anyControlPort}
		needs := orders.Needs{Switch: sw.Name}
		needs.WithAgents.Flows, needs.WithAgents.Meters = pipeline.Needs(plan)
		needs.RackWithoutAgents = needs.WithAgents
		if rack := largestRackAt(p.Topology, sw); rack != nil {
			needs.RackWithoutAgents.Flows, needs.RackWithoutAgents.Meters = pipeline.Needs(withoutAgents(plan, rack))
		}
		all = append(all, needs)
	}
	return all
}

// largestRackAt returns a switch's own rack, or else the adjacent one with the most hosts, or nil.
func largestRackAt(t *topology.Topology, sw *topology.Switch) (largest *topology.Rack) {
	if sw.Rack != nil {
		return sw.Rack
	}
	for _, r := range t.Racks {
		isAdjacent := slices.ContainsFunc(r.Uplinks, func(l *topology.Link) bool { return l.FarEnd(r.Switch).Switch == sw })
		if isAdjacent && (largest == nil || len(r.Hosts) > len(largest.Hosts)) {
			largest = r
		}
	}
	return largest
}

// withoutAgents returns the plan as the controller changes it when no host of a rack has an agent.
func withoutAgents(plan orders.Plan, r *topology.Rack) orders.Plan {
	plan.Unshaped = map[string]bool{}
	for _, h := range r.Hosts {
		plan.Unshaped[h.Name] = true
	}
	if r != plan.Switch.Rack {
		plan.Receivers = r.Hosts
		plan.UnmanagedSenders = r.Prefixes()
	}
	return plan
}
