package insight

import (
	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// reducedHosts returns, by name, the remaining capacity of each host whose bond has lost a member.
func (s *Site) reducedHosts() map[string]units.Duplex {
	reduced := map[string]units.Duplex{}
	for _, r := range s.Racks {
		for _, h := range r.Status.Hosts {
			if h.Capacity != nil {
				reduced[h.Name] = toDuplex(*h.Capacity, h.CapacityByDirection)
			}
		}
	}
	return reduced
}

// rackCapacity returns what a rack's shares divide with the links that are up.
func (s *Site) rackCapacity(rack *topology.Rack) units.Duplex {
	for _, r := range s.Racks {
		if r.Of == rack {
			return r.capacity()
		}
	}
	return rack.Capacities()
}

func (r *Rack) capacity() units.Duplex {
	if r.Status.Capacity == nil {
		return r.Of.Capacities()
	}
	return toDuplex(*r.Status.Capacity, r.Status.CapacityByDirection)
}

// toDuplex reads a capacity as the API gives it.
func toDuplex(lower units.Rate, byDirection *api.Duplex) units.Duplex {
	if byDirection == nil {
		return units.BothWays(lower)
	}
	rates := units.BothWays(units.Unlimited)
	for dir, rate := range [...]*units.Rate{byDirection.TX, byDirection.RX} {
		if rate != nil {
			rates[dir] = *rate
		}
	}
	return rates
}
