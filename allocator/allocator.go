// Package allocator computes hierarchical weighted max-min shares at machine,
// rack and fabric scope. It does no I/O and reads no clock.
//
// Each Demand is a flow, which is a leaf in one tree of each scope that it crosses. The scopes take
// turns to share their capacity, each against the demands as the others have cut them, until no cut
// moves. A last pass makes the result exact: no sum exceeds its bound, and nothing usable is left over.
// If the scopes do not settle, those two rules still hold, and only the fairness is approximate.
//
// Where racks are computed apart, a Fabric shares the fabric scope among their Claims,
// and each Allocator takes the answers through FabricShare.
package allocator

import (
	"fmt"

	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// Demand is what an endpoint would send or receive if nothing held it back.
// An endpoint has at most two: one across racks and one within its rack.
type Demand struct {
	Host      *topology.Host
	Service   *policy.Service // a leaf that runs on Host
	Direction policy.Direction
	InRack    bool // rack and fabric shares do not count such traffic
	Rate      units.Rate
}

func (d Demand) isValidIn(p *policy.Policy) bool {
	view := p.OnHost(d.Host)
	isEndpoint := view != nil && view.Runs(d.Service) && d.Service.IsLeaf()
	return isEndpoint && d.Direction <= policy.RX && d.Rate >= 0
}

// Allocation is the answer to a Demand.
type Allocation struct {
	Rate    units.Rate
	Limited bool  // Rate is below the demand
	Limit   Limit // why, if Limited
}

// Limit is a capacity or a max that is used up.
type Limit struct {
	Scope   policy.Scope
	Service *policy.Service // whose max it is; nil for the capacity of the scope
	Rate    units.Rate
}

// String returns text like "rack max of vms (1Gbit)".
func (l Limit) String() string {
	if l.Service == nil {
		return fmt.Sprintf("%v capacity (%v)", l.Scope, l.Rate)
	}
	return fmt.Sprintf("%v max of %s (%v)", l.Scope, l.Service.Path, l.Rate)
}

// Allocator keeps its memory between calls, so that it allocates none in steady
// state. The zero value is ready. It is not safe for concurrent use.
type Allocator struct {
	// RackCapacity, if set, replaces the capacities that the topology states.
	// Percentages follow them, and guarantees that no longer fit shrink in proportion.
	RackCapacity func(*topology.Rack) units.Rate
	// HostCapacity, if set, does the same for hosts.
	HostCapacity func(*topology.Host) units.Rate
	// RackCapacities and HostCapacities are like those two, by direction, and win over them.
	RackCapacities func(*topology.Rack) units.Duplex
	HostCapacities func(*topology.Host) units.Duplex
	// FabricShare, if set, stands for the fabric scope. It returns what a Fabric has answered to a rack's Claim.
	FabricShare func(*topology.Rack, *policy.Service, policy.Direction) Allocation

	scopes      [3]scope      // by policy.Scope
	places      map[any]place // by host or rack
	composer    composer
	allocations []Allocation
}

// Allocate answers each demand, in order. The result is valid until the next call.
//
// No sum exceeds a capacity or a max, and an allocation is below its demand
// only if one of those on its way is used up.
func (a *Allocator) Allocate(p *policy.Policy, demands []Demand) ([]Allocation, error) {
	for i, d := range demands {
		if !d.isValidIn(p) {
			return nil, fmt.Errorf("demand %d is not a rate for an endpoint of this policy", i)
		}
	}
	a.build(p, demands)
	rates := a.composer.compose(&a.scopes, demands)
	a.allocations = a.allocations[:0]
	for flow, rate := range rates {
		allocation := Allocation{Rate: rate, Limited: rate < demands[flow].Rate}
		if allocation.Limited {
			allocation.Limit = a.limit(flow)
		}
		a.allocations = append(a.allocations, allocation)
	}
	return a.allocations, nil
}

// limit names what holds a flow back. Several scopes may be full, and then it
// is the one that cut the flow's demand.
func (a *Allocator) limit(flow int) (limit Limit) {
	least := units.Unlimited
	for i := range a.scopes {
		s := &a.scopes[i]
		node, room := s.Tightest(flow)
		if s.cuts[flow].rate == units.Unlimited {
			room = room.Add(roundingSlack)
		}
		if room < least {
			limit = s.limits[node]
			least = room
		}
	}
	return limit
}
