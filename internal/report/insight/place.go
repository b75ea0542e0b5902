package insight

import (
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

// scopesInForce returns those in which traffic is shared.
func (s *Site) scopesInForce() []policy.Scope {
	if s.Policy.Topology.Alone {
		return []policy.Scope{policy.Machine}
	}
	return scopes
}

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
func (at place) in(p *policy.Policy) (*policy.View, units.Duplex) {
	switch {
	case at.host != nil:
		return p.OnHost(at.host), at.host.Capacities()
	case at.rack != nil:
		return p.OnRack(at.rack), at.rack.Capacities()
	}
	return p.OnFabric(), units.BothWays(p.Topology.FabricRate)
}

func (at place) describe(capacity units.Duplex) api.Place {
	return api.Place{Scope: at.scope.String(), Name: at.name(), Capacity: endpoint.Finite(capacity.Lower()), CapacityByDirection: endpoint.ByDirection(capacity)}
}

// places returns the fabric, and then each selected rack with its hosts. A host that runs alone is the only place.
func (s *Site) places(sel Selection) []place {
	if t := s.Policy.Topology; t.Alone {
		return []place{placeOf(policy.Machine, t.Racks[0].Hosts[0])}
	}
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
		free := func(dir policy.Direction) *units.Rate {
			if capacity[dir] == units.Unlimited {
				return nil
			}
			return new(capacity[dir] - view.Guaranteed(dir))
		}
		rooms = append(rooms, api.Room{Place: at.describe(capacity), Rack: rack, TX: free(policy.TX), RX: free(policy.RX)})
	}
	return rooms
}
