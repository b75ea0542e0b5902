package site

import (
	"cmp"
	"slices"
	"time"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/internal/demand"
	"github.com/parley-sdn/parley/internal/insight"
	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// Outcome is what a round decided for a rack. It is read-only.
type Outcome struct {
	insight.Rack
	// Limits holds the lanes that want more than they get. Others keep just their static ceilings.
	Limits map[lane.ID]units.Rate
	// Grants holds those of the Limits that come from the rack or the fabric. Agents find the others themselves.
	Grants map[lane.ID]units.Rate
	// Unshaped names the hosts for which the switch stands in.
	Unshaped map[string]bool

	estimates []*demand.Estimate
}

// Round decides the shares of the racks that are due.
func (s *Site) Round(now time.Time) []*Outcome {
	if len(s.due) > 0 && s.policy.BoundsFabric() {
		s.Tick()
	}
	var outcomes []*Outcome
	var demands []allocator.Demand
	for _, r := range s.policy.Topology.Racks {
		if s.due[r] {
			o := s.observe(now, r)
			outcomes, demands = append(outcomes, o), append(demands, o.Demands...)
		}
	}
	clear(s.due)

	s.allocator.RackCapacity = s.capacity
	allocations, err := s.allocator.Allocate(s.policy, demands)
	if err != nil {
		panic(err) // observe lets through only the endpoints of this policy
	}
	for _, o := range outcomes {
		o.Allocations, allocations = slices.Clone(allocations[:len(o.Demands)]), allocations[len(o.Demands):]
		o.limit(s.policy.Topology.ObserveOnly)
		s.assess(now, o)
		s.outcomes[o.Of] = o
	}
	if !s.policy.Topology.ObserveOnly {
		s.grantStarters(outcomes)
	}
	return outcomes
}

// Insight returns the last round of each rack, in the order of the topology.
func (s *Site) Insight() *insight.Site {
	racks := make([]*insight.Rack, len(s.policy.Topology.Racks))
	for i, r := range s.policy.Topology.Racks {
		racks[i] = &s.outcomes[r].Rack
	}
	return &insight.Site{Policy: s.policy, Racks: racks}
}

// observe returns an Outcome with the rack's demands, in a stable order.
func (s *Site) observe(now time.Time, r *topology.Rack) *Outcome {
	o := &Outcome{Rack: insight.Rack{Of: r}, Unshaped: map[string]bool{}}
	at, seen := s.witness(r)
	for _, member := range r.Hosts {
		h := s.hosts[member.Name]
		if h.observe(now, Reading{At: at, Usage: seen[h.Name]}); h.isUnshaped(now) {
			o.Unshaped[h.Name] = true
		}
		first, view := len(o.Demands), s.policy.OnHost(member)
		for id, e := range h.lanes {
			// A report may be older than the policy.
			if service := s.policy.Service(id.Service); view.Runs(service) && service.IsLeaf() {
				o.Demands = append(o.Demands, allocator.Demand{Host: member, Service: service, Direction: id.Direction, InRack: id.InRack, Rate: e.Rate})
			}
		}
		slices.SortFunc(o.Demands[first:], compareLanes)
		for _, d := range o.Demands[first:] {
			e := h.lanes[laneOf(d)]
			o.estimates, o.Usage = append(o.estimates, e), append(o.Usage, e.Usage.Rate)
		}
	}
	return o
}

func (o *Outcome) limit(observeOnly bool) {
	o.Limits, o.Grants = map[lane.ID]units.Rate{}, map[lane.ID]units.Rate{}
	for i, a := range o.Allocations {
		if o.estimates[i].Limit = 0; !a.Limited || observeOnly {
			continue
		}
		id, limit := laneOf(o.Demands[i]), max(a.Rate, lane.Trickle)
		if o.estimates[i].Limit, o.Limits[id] = limit, limit; a.Limit.Scope != policy.Machine {
			o.Grants[id] = limit
		}
	}
	o.estimates = nil
}

func laneOf(d allocator.Demand) lane.ID {
	return lane.ID{Host: d.Host.Name, Service: d.Service.Path, Direction: d.Direction, InRack: d.InRack}
}

func compareLanes(a, b allocator.Demand) int {
	switch order := cmp.Or(cmp.Compare(a.Service.Index, b.Service.Index), cmp.Compare(a.Direction, b.Direction)); {
	case order != 0 || a.InRack == b.InRack:
		return order
	case a.InRack:
		return 1
	}
	return -1
}
