// Package endpoint presents the allocator's answers, live or offline.
//
// An endpoint is one service on one host, in one direction. The allocator answers separately for
// its traffic within the rack and across racks, and this package adds the two up for the API.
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
		e := &list[index[key]]
		addLane(e, d, allocations[i])
		if usage != nil {
			if e.Usage == nil {
				e.Usage = new(units.Rate)
			}
			*e.Usage = e.Usage.Add(usage[i])
		}
	}
	return list
}

// addLane adds a demand and its allocation to an endpoint. If both lanes are limited, the limit across racks is named.
func addLane(e *api.Endpoint, d allocator.Demand, a allocator.Allocation) {
	if e.Demand != nil { // nil is unlimited, and stays so
		e.Demand = Finite(e.Demand.Add(d.Rate))
	}
	e.Allocation = e.Allocation.Add(a.Rate)
	if a.Limited && (!e.Limited || !d.InRack) {
		e.Limited = true
		e.LimitedBy = a.Limit.String()
	}
	if e.Limited && d.InRack && a.Limit.String() != e.LimitedBy {
		e.LimitedBy += fmt.Sprintf("; %v of it is within the rack", a.Rate)
	}
}

// Finite returns a rate for JSON, where an unlimited one is null.
func Finite(r units.Rate) *units.Rate {
	if r == units.Unlimited {
		return nil
	}
	return &r
}

// ByDirection returns rates for JSON, or nil if one rate tells both.
func ByDirection(d units.Duplex) *api.Duplex {
	if d.IsSymmetric() {
		return nil
	}
	return &api.Duplex{TX: Finite(d[0]), RX: Finite(d[1])}
}

// Rough rounds a rate to three significant digits, because a measurement is no more exact than that.
func Rough(r units.Rate) units.Rate {
	if r < 1000 || r == units.Unlimited {
		return r
	}
	const significant = 3
	digits := len(fmt.Sprint(int64(r)))
	unit := units.Rate(math.Pow10(digits - significant))
	return r.Add(unit/2) / unit * unit
}
