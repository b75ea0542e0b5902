package insight

import (
	"cmp"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/report/endpoint"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

var (
	scopes     = []policy.Scope{policy.Machine, policy.Rack, policy.Fabric}
	directions = []policy.Direction{policy.TX, policy.RX}
)

// A place is a host, a rack or the fabric.
type place struct {
	scope policy.Scope
	host  *topology.Host
	rack  *topology.Rack
}

// placeOf returns where a host's traffic contends in a scope.
func placeOf(scope policy.Scope, h *topology.Host) place {
	switch scope {
	case policy.Machine:
		return place{scope: scope, host: h}
	case policy.Rack:
		return place{scope: scope, rack: h.Rack}
	}
	return place{scope: scope}
}

func (at place) name() string {
	switch {
	case at.host != nil:
		return at.host.Name
	case at.rack != nil:
		return at.rack.Name
	}
	return ""
}

// String returns text like "rack r1".
func (at place) String() string {
	return [...]string{"host ", "rack ", "the fabric"}[at.scope] + at.name()
}

// in returns the policy there, and the capacity that it was admitted against.
func (at place) in(p *policy.Policy) (*policy.View, units.Rate) {
	switch {
	case at.host != nil:
		return p.OnHost(at.host), at.host.Capacity()
	case at.rack != nil:
		return p.OnRack(at.rack), at.rack.Capacity()
	}
	return p.OnFabric(), p.Topology.FabricRate
}

func (at place) describe(capacity units.Rate) api.Place {
	return api.Place{Scope: at.scope.String(), Name: at.name(), Capacity: endpoint.Finite(capacity)}
}

// A total adds up flows.
type total struct {
	demand, allocation, usage, inRack units.Rate
	// limit is that of the busiest limited flow, which uses this much.
	limit   *allocator.Limit
	busiest units.Rate
}

func (t *total) add(f flow) {
	t.demand, t.allocation, t.usage = t.demand.Add(f.Rate), t.allocation.Add(f.got.Rate), t.usage.Add(f.usage)
	if f.got.Limited && (t.limit == nil || f.usage > t.busiest) {
		t.limit, t.busiest = new(f.got.Limit), f.usage
	}
}

func (t total) share(stated policy.Share) api.Share {
	share := api.Share{
		Guarantee: stated.Guarantee, Max: endpoint.Finite(stated.Max), Weight: stated.Weight,
		Demand: endpoint.Finite(t.demand), Allocation: t.allocation, Usage: t.usage, InRack: t.inRack,
	}
	if t.limit != nil {
		share.LimitedBy = t.limit.String()
	}
	return share
}

type branch struct {
	service   *policy.Service
	direction policy.Direction
}

// totals holds each service's flows, with those of all under it.
type totals map[branch]total

func (ts totals) add(scope policy.Scope, f flow) {
	for s := f.Service; s != nil; s = s.Parent {
		t := ts[branch{s, f.Direction}]
		if f.InRack && scope != policy.Machine {
			t.inRack = t.inRack.Add(f.usage)
		} else {
			t.add(f)
		}
		ts[branch{s, f.Direction}] = t
	}
}

// A tree is the services of a place, with their traffic.
type tree struct {
	place
	view     *policy.View
	capacity units.Rate // with the links that are up
	totals   totals
}

func (s *Site) treeAt(at place) tree {
	t := tree{place: at, totals: totals{}}
	t.view, t.capacity = at.in(s.Policy)
	if at.rack != nil {
		t.capacity = s.rackCapacity(at.rack)
	}
	if at.host != nil {
		t.capacity = cmp.Or(s.reducedHosts()[at.host.Name], t.capacity)
	}
	for f := range s.flows(Selection{Host: at.host, Rack: at.rack}) {
		t.totals.add(at.scope, f)
	}
	return t
}

func (t tree) share(s *policy.Service, dir policy.Direction) api.Share {
	return t.totals[branch{s, dir}].share(t.view.Share(s, dir))
}

// Services returns the tree on the selected host or rack, or else on the fabric.
func (s *Site) Services(sel Selection) api.Services {
	at := place{scope: policy.Fabric}
	if sel.Host != nil {
		at = placeOf(policy.Machine, sel.Host)
	} else if sel.Rack != nil {
		at = place{scope: policy.Rack, rack: sel.Rack}
	}
	t := s.treeAt(at)
	result := api.Services{Place: at.describe(t.capacity), Services: []api.Service{}}
	for _, service := range t.view.Services {
		if service.IsWithin(sel.Service) {
			result.Services = append(result.Services, api.Service{
				Path: service.Path, Description: service.Description, TX: t.share(service, policy.TX), RX: t.share(service, policy.RX),
			})
		}
	}
	return result
}

// places returns the fabric, and then each selected rack with its hosts.
func (s *Site) places(sel Selection) []place {
	places := []place{{scope: policy.Fabric}}
	for _, r := range s.Policy.Topology.Racks {
		if !sel.hasRack(r) {
			continue
		}
		places = append(places, place{scope: policy.Rack, rack: r})
		for _, h := range r.Hosts {
			if sel.Host == nil || sel.Host == h {
				places = append(places, placeOf(policy.Machine, h))
			}
		}
	}
	return places
}

// Headroom returns what is not yet guaranteed in the selected places.
func (s *Site) Headroom(sel Selection) (rooms []api.Room) {
	var rack string
	for _, at := range s.places(sel) {
		if at.rack != nil {
			rack = at.rack.Name
		}
		view, capacity := at.in(s.Policy)
		room := api.Room{Place: at.describe(capacity), Rack: rack}
		if capacity != units.Unlimited {
			room.TX, room.RX = new(capacity-view.Guaranteed(policy.TX)), new(capacity-view.Guaranteed(policy.RX))
		}
		rooms = append(rooms, room)
	}
	return rooms
}
