package simulator

import (
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/policy"
)

// RandomHidden returns the Scenario of a seed, with traffic that switches cannot classify: either
// the service b is a systemd unit, or some flows are in tunnels whose headers fit another service.
// A host with no agent has no such flows, since nothing could keep their promises.
func RandomHidden(seed uint64) Scenario {
	s := Random(seed)
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 1))}
	hasUnit := g.IntN(2) == 0
	if hasUnit {
		s.Documents = strings.Replace(s.Documents, "name: b, match: {port: 2}", "name: b, match: {unit: b}", 1)
	}
	outerOf := map[Flow]string{} // so that a flow goes on from phase to phase
	for i := range s.Phases {
		phase := &s.Phases[i]
		var flows []Flow
		for _, f := range phase.Flows {
			if _, isDrawn := outerOf[f]; !isDrawn {
				outerOf[f] = oneOf(g, "", "b", "default")
			}
			if !hasUnit {
				f.Outer = outerOf[f]
			}
			isHidden := f.Outer != "" || hasUnit && f.Service == "b"
			lacksAgent := slices.Contains(phase.Agentless, f.From) || slices.Contains(phase.Agentless, f.To)
			if !isHidden || !lacksAgent {
				flows = append(flows, f)
			}
		}
		phase.Flows = flows
	}
	return s
}

// hidesHeaders reports whether a host is at either end of a tunnel.
func (w *world) hidesHeaders(h *host) bool {
	return slices.ContainsFunc(w.flows, func(f *flow) bool { return f.Outer != "" && (f.from == h || f.to == h) })
}

// laneAt returns the lane in which a switch with a plan counts a flow at one end.
// A rule for a workload is taken to ask for nothing else, so it might take any flow of a later service.
func (f *flow) laneAt(plan *orders.Plan, direction policy.Direction) lane.ID {
	id, h := f.lane(direction), f.end(direction)
	if f.Outer != "" {
		id.Service = f.Outer
	}
	if plan.Policy == nil {
		return id
	}
	rules := h.view.Rules
	own := slices.IndexFunc(rules, func(r policy.Rule) bool { return r.Service.Path == id.Service })
	switch pooling := plan.PoolingOf(h.Host); {
	case pooling == orders.PoolAll, pooling == orders.PoolWorkloads && slices.ContainsFunc(rules[:own+1], orders.NamesWorkload):
		id.Service = lane.Unattributed
	case orders.NamesWorkload(rules[own]):
		id.Service = "default"
	}
	return id
}
