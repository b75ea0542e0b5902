// Package endpoint presents the allocator's answers, live or offline.
package endpoint

import (
	"fmt"
	"math"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/units"
)

// List returns the endpoints in the order of their first demand. Traffic within
// the rack and across racks is added up. usage is nil offline.
func List(demands []allocator.Demand, allocations []allocator.Allocation, usage []units.Rate) []api.Endpoint {
	list, index := []api.Endpoint{}, map[allocator.Demand]int{}
	for i, d := range demands {
		key := allocator.Demand{Host: d.Host, Service: d.Service, Direction: d.Direction}
		if _, seen := index[key]; !seen {
			index[key] = len(list)
			list = append(list, api.Endpoint{Host: d.Host.Name, Service: d.Service.Path, Direction: d.Direction.String(), Demand: new(units.Rate)})
		}
		e, a := &list[index[key]], allocations[i]
		if e.Demand != nil {
			e.Demand = Finite(e.Demand.Add(d.Rate))
		}
		e.Allocation = e.Allocation.Add(a.Rate)
		if a.Limited && (!e.Limited || !d.InRack) {
			e.Limited, e.LimitedBy = true, a.Limit.String()
		}
		if e.Limited && d.InRack && a.Limit.String() != e.LimitedBy {
			e.LimitedBy += fmt.Sprintf("; %v of it is within the rack", a.Rate)
		}
		if usage != nil {
			if e.Usage == nil {
				e.Usage = new(units.Rate)
			}
			*e.Usage = e.Usage.Add(usage[i])
		}
	}
	return list
}

// Finite returns a rate for JSON, where an unlimited one is null.
func Finite(r units.Rate) *units.Rate {
	if r == units.Unlimited {
		return nil
	}
	return &r
}

// Rough keeps three digits, which is all that a measurement has.
func Rough(r units.Rate) units.Rate {
	if r < 1000 || r == units.Unlimited {
		return r
	}
	unit := units.Rate(math.Pow10(len(fmt.Sprint(int64(r))) - 3))
	return r.Add(unit/2) / unit * unit
}
