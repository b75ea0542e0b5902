package insight

import (
	"cmp"
	"maps"
	"path"
	"slices"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

const mostShifts = 200

// Forecast tells what another policy would do to the traffic that flows now.
func (s *Site) Forecast(next *policy.Policy) *api.Forecast {
	m := model{}
	index, leaving := map[allocator.Demand]int{}, map[string]bool{}
	for f := range s.flows(Selection{}) {
		d, exists := f.under(next)
		if !exists {
			leaving[f.Host.Name] = true
			continue
		}
		if _, seen := index[d]; !seen {
			index[d] = len(m.lanes)
			m.lanes = append(m.lanes, modelLane{Demand: d})
		}
		m.lanes[index[d]].before.add(f)
	}
	capacities := s.capacitiesUnder(next)
	m.allocator.RackCapacity = func(r *topology.Rack) units.Rate { return capacities[r] }
	reduced := s.reducedHosts()
	m.allocator.HostCapacity = func(h *topology.Host) units.Rate { return min(h.Capacity(), cmp.Or(reduced[h.Name], units.Unlimited)) }
	m.settle(next)

	shifts := m.shifts(s.Policy.Topology.ObserveOnly, next.Topology.ObserveOnly)
	forecast := &api.Forecast{Omitted: max(len(shifts)-mostShifts, 0)}
	forecast.Endpoints = shifts[:len(shifts)-forecast.Omitted]
	note := func(applies bool, text string) {
		if applies {
			forecast.Notes = append(forecast.Notes, text)
		}
	}
	flowing, observing := len(m.lanes) > 0, s.Policy.Topology.ObserveOnly
	note(len(leaving) > 0, "Hosts that have traffic would leave the topology, and get no more grants: "+strict.Abridge(slices.Sorted(maps.Keys(leaving)))+".")
	note(!flowing && len(leaving) == 0, "No traffic flows now.")
	note(flowing && !sameRules(s.Policy, next), "Matches change. The forecast leaves all traffic with the service that has it now, as far as that still exists.")
	note(flowing && observing, "The site only observes, and cannot see what a squeezed service wants. On a full link, such a service would get more than this, and the others less.")
	note(next.Topology.ObserveOnly, "The site would only observe. No limit would be enforced, so each service would get what it can grab.")
	return forecast
}

// under returns a flow's lane in another policy. What loses its service falls to the nearest default.
func (f flow) under(p *policy.Policy) (d allocator.Demand, exists bool) {
	d = allocator.Demand{Host: p.Topology.Host(f.Host.Name), Direction: f.Direction, InRack: f.InRack}
	if d.Host == nil {
		return d, false
	}
	name := f.Service.Path
	for name != "." && !p.OnHost(d.Host).Runs(p.Service(name)) {
		name = path.Dir(name)
	}
	for d.Service = p.Service(name); d.Service == nil || !d.Service.IsLeaf(); d.Service = p.Service(name) {
		name = path.Join(name, "default")
	}
	return d, true
}

// capacitiesUnder carries over what is known of the links: which are down, and the speeds that the topology does not state.
func (s *Site) capacitiesUnder(p *policy.Policy) map[*topology.Rack]units.Rate {
	live := map[string]*units.Rate{}
	for _, r := range s.Racks {
		for _, l := range r.Status.Links {
			live[l.From] = l.Rate
		}
	}
	capacities := map[*topology.Rack]units.Rate{}
	for _, r := range p.Topology.Racks {
		capacities[r] = r.CapacityWith(func(l *topology.Link) units.Rate {
			if rate := live[l.End(r.Switch).String()]; rate != nil && (*rate == 0 || l.Rate == units.Unlimited) {
				return *rate
			}
			return l.Rate
		})
	}
	return capacities
}

func sameRules(a, b *policy.Policy) bool {
	return slices.EqualFunc(a.OnFabric().Rules, b.OnFabric().Rules, func(x, y policy.Rule) bool { return x.Match == y.Match && x.Service.Path == y.Service.Path })
}

// shifts adds up the lanes of each endpoint, and returns those that change by more than a few percent.
func (m *model) shifts(wasObserving, observes bool) []api.Shift {
	shifts, index := []api.Shift{}, map[allocator.Demand]int{}
	for _, l := range m.lanes {
		key := allocator.Demand{Host: l.Host, Service: l.Service, Direction: l.Direction}
		if _, seen := index[key]; !seen {
			index[key] = len(shifts)
			shifts = append(shifts, api.Shift{Host: l.Host.Name, Service: l.Service.Path, Direction: l.Direction.String()})
		}
		before, after := &shifts[index[key]].Before, &shifts[index[key]].After
		before.Allocation, before.Usage = before.Allocation.Add(l.before.allocation), before.Usage.Add(l.before.usage)
		after.Allocation, after.Usage = after.Allocation.Add(l.got.Rate), after.Usage.Add(l.usage())
		if l.before.limit != nil {
			before.LimitedBy = l.before.limit.String()
		}
		if l.got.Limited {
			after.LimitedBy = l.got.Limit.String()
		}
	}
	change := func(s api.Shift) units.Rate {
		from := s.Before.Usage
		if s.Before.LimitedBy != "" && (!wasObserving || observes) { // its usage wobbles around its allocation
			from = s.Before.Allocation
		}
		return max(from, s.After.Usage) - min(from, s.After.Usage)
	}
	shifts = slices.DeleteFunc(shifts, func(s api.Shift) bool {
		return change(s) <= s.Before.Usage/50 && s.Before.LimitedBy == s.After.LimitedBy
	})
	slices.SortStableFunc(shifts, func(a, b api.Shift) int { return cmp.Compare(change(b), change(a)) })
	return shifts
}
