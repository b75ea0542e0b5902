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

const (
	// mostShifts bounds the size of a forecast for a large site. The smallest changes are left out.
	mostShifts = 200
	// A change of no more than one part in noisePart of the usage is taken for noise in the measurement.
	noisePart = 50
)

// Forecast tells what another policy would do to the traffic that flows now.
func (s *Site) Forecast(next *policy.Policy) *api.Forecast {
	m, leaving := s.modelUnder(next)
	m.settle(next)

	shifts := m.shifts(s.Policy.Topology.ObserveOnly, next.Topology.ObserveOnly)
	forecast := &api.Forecast{Omitted: max(len(shifts)-mostShifts, 0)}
	forecast.Endpoints = shifts[:len(shifts)-forecast.Omitted]
	forecast.Notes = s.forecastNotes(next, len(m.lanes) > 0, leaving)
	return forecast
}

// modelUnder moves the present traffic and capacities into a model of another policy.
// It also returns the names of the hosts that have traffic, and that the other policy lacks.
func (s *Site) modelUnder(next *policy.Policy) (m *model, leaving map[string]bool) {
	m = &model{}
	leaving = map[string]bool{}
	index := map[allocator.Demand]int{}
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
	m.allocator.RackCapacities = func(r *topology.Rack) units.Duplex { return capacities[r] }
	reduced := s.reducedHosts()
	m.allocator.HostCapacities = func(h *topology.Host) units.Duplex {
		return h.Capacities().Within(cmp.Or(reduced[h.Name], h.Capacities()))
	}
	return m, leaving
}

// forecastNotes returns what the figures of a forecast cannot show.
func (s *Site) forecastNotes(next *policy.Policy, flowing bool, leaving map[string]bool) (notes []string) {
	if len(leaving) > 0 {
		hosts := strict.Abridge(slices.Sorted(maps.Keys(leaving)))
		notes = append(notes, "Hosts that have traffic would leave the topology, and get no more grants: "+hosts+".")
	} else if !flowing {
		notes = append(notes, "No traffic flows now.")
	}
	notes = append(notes, changeNotes(s.Policy, next, flowing)...)
	if flowing && s.Policy.Topology.ObserveOnly {
		notes = append(notes, "The site only observes, and cannot see what a squeezed service wants. On a full link, such a service would get more than this, and the others less.")
	}
	if next.Topology.ObserveOnly {
		notes = append(notes, "The site would only observe. No limit would be enforced, so each service would get what it can grab.")
	}
	return notes
}

// under returns a flow's lane in another policy. If its service is gone or is no longer a leaf, the nearest default takes it.
func (f flow) under(p *policy.Policy) (d allocator.Demand, exists bool) {
	d = allocator.Demand{Host: p.Topology.Host(f.Host.Name), Direction: f.Direction, InRack: f.InRack}
	if d.Host == nil {
		return d, false
	}
	name := f.Service.Path
	for name != "." && !p.OnHost(d.Host).Runs(p.Service(name)) {
		name = path.Dir(name)
	}
	d.Service = p.Service(name)
	for d.Service == nil || !d.Service.IsLeaf() {
		name = path.Join(name, "default")
		d.Service = p.Service(name)
	}
	return d, true
}

// capacitiesUnder carries over what is known of the links: which are down, and the speeds that the topology does not state.
func (s *Site) capacitiesUnder(p *policy.Policy) map[*topology.Rack]units.Duplex {
	live := map[string]*units.Rate{}
	for _, r := range s.Racks {
		for _, l := range r.Status.Links {
			live[l.From] = l.Rate
		}
	}
	capacities := map[*topology.Rack]units.Duplex{}
	for _, r := range p.Topology.Racks {
		capacities[r] = r.CapacitiesWith(func(l *topology.Link) units.Rate {
			if rate := live[l.End(r.Switch).String()]; rate != nil && (*rate == 0 || l.Rate == units.Unlimited) {
				return *rate
			}
			return l.Rate
		})
	}
	return capacities
}

// endpointShifts adds up the lanes of each endpoint.
func (m *model) endpointShifts() []api.Shift {
	shifts, index := []api.Shift{}, map[allocator.Demand]int{}
	for _, l := range m.lanes {
		key := allocator.Demand{Host: l.Host, Service: l.Service, Direction: l.Direction}
		if _, seen := index[key]; !seen {
			index[key] = len(shifts)
			shifts = append(shifts, api.Shift{Host: l.Host.Name, Service: l.Service.Path, Direction: l.Direction.String()})
		}
		before, after := &shifts[index[key]].Before, &shifts[index[key]].After
		before.Allocation = before.Allocation.Add(l.before.allocation)
		before.Usage = before.Usage.Add(l.before.usage)
		after.Allocation = after.Allocation.Add(l.got.Rate)
		after.Usage = after.Usage.Add(l.usage())
		if l.before.limit != nil {
			before.LimitedBy = l.before.limit.String()
		}
		if l.got.Limited {
			after.LimitedBy = l.got.Limit.String()
		}
	}
	return shifts
}

// shifts returns the endpoints whose rate or limit changes, the largest change first.
func (m *model) shifts(wasObserving, observes bool) []api.Shift {
	startsEnforcing := wasObserving && !observes
	change := func(s api.Shift) units.Rate {
		from := s.Before.Usage
		// A limited endpoint's usage wobbles around its allocation, so that is the steadier baseline.
		// But when enforcement starts, the drop from the unchecked usage is the change to show.
		if s.Before.LimitedBy != "" && !startsEnforcing {
			from = s.Before.Allocation
		}
		return max(from, s.After.Usage) - min(from, s.After.Usage)
	}
	shifts := slices.DeleteFunc(m.endpointShifts(), func(s api.Shift) bool {
		return change(s) <= s.Before.Usage/noisePart && s.Before.LimitedBy == s.After.LimitedBy
	})
	slices.SortStableFunc(shifts, func(a, b api.Shift) int { return cmp.Compare(change(b), change(a)) })
	return shifts
}
