package insight

import (
	"cmp"
	"time"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// Account names a service's entry in a Ledger.
type Account struct {
	Service   string
	Direction policy.Direction
}

// Entry is what a service does now, and has done.
type Entry struct {
	// These are of leaves only, so that they add up.
	Usage, Allocation units.Rate
	Limited           int // lanes
	Bytes             float64
	// Starved is, by scope, the time in which it was hungry and below its guarantee at one place or more.
	Starved [3]time.Duration
	// Breached is, by BreachKind, the time in which a promise to it was broken at one place or more.
	Breached [2]time.Duration
}

// Ledger holds the running totals of every service. It is read-only: Advance returns a new one.
type Ledger map[Account]Entry

// Advance returns the ledger after some more time as the site is now. It forgets services that are gone.
func (l Ledger) Advance(s *Site, elapsed time.Duration) Ledger {
	entries := s.currentEntries()
	starved := s.starvedBranches()
	breached := s.brokenPromises()

	next := make(Ledger, len(l))
	for _, service := range s.Policy.Services {
		for _, dir := range directions {
			account := Account{service.Path, dir}
			last := l[account]
			e := entries[service.Index][dir]
			e.Bytes = last.Bytes + float64(e.Usage.Over(elapsed))
			e.Starved = last.Starved
			for scope, isStarved := range starved[branch{service, dir}] {
				if isStarved {
					e.Starved[scope] += elapsed
				}
			}
			e.Breached = last.Breached
			for _, kind := range []BreachKind{OverLimit, UnderGuarantee} {
				if breached[Promise{Kind: kind, Service: service.Path, Direction: dir}] {
					e.Breached[kind] += elapsed
				}
			}
			next[account] = e
		}
	}
	return next
}

// currentEntries returns the present rates and limited lanes, by service index and direction.
func (s *Site) currentEntries() [][2]Entry {
	entries := make([][2]Entry, len(s.Policy.Services))
	for _, r := range s.Racks {
		for i, d := range r.Demands {
			e := &entries[d.Service.Index][d.Direction]
			e.Usage = e.Usage.Add(r.Usage[i])
			e.Allocation = e.Allocation.Add(r.Allocations[i].Rate)
			if r.Allocations[i].Limited {
				e.Limited++
			}
		}
	}
	return entries
}

// brokenPromises returns the promises that are broken at present anywhere, with their Host left empty.
func (s *Site) brokenPromises() map[Promise]bool {
	broken := map[Promise]bool{}
	for _, r := range s.Racks {
		for _, b := range r.Breaches {
			if b.Ago == 0 {
				broken[Promise{Kind: b.Kind, Service: b.Service, Direction: b.Direction}] = true
			}
		}
	}
	return broken
}

// starvedBranches tells, by scope, which services are limited and below their guarantee at one place or more.
// It passes over the lanes once, and checks each host and rack after its last lane.
func (s *Site) starvedBranches() map[branch][3]bool {
	starved := map[branch][3]bool{}
	sums := [3]totals{{}, {}, {}} // by scope, for the present host, the present rack and the fabric
	reduced := s.reducedHosts()
	finish := func(at place, capacity units.Duplex) {
		view, _ := at.in(s.Policy)
		markStarved(view.At(capacity), at.scope, sums[at.scope], starved)
		clear(sums[at.scope])
	}
	// Adding up is the costly part, so it is skipped where nothing is guaranteed or nothing is limited.
	fabric := place{scope: policy.Fabric}
	canStarve := [3]bool{policy.Fabric: hasGuarantees(s.Policy.OnFabric())}
	for _, r := range s.Racks {
		rack := place{scope: policy.Rack, rack: r.Of}
		hasLimited := r.Status.Limited > 0
		canStarve[policy.Rack] = hasLimited && hasGuarantees(s.Policy.OnRack(r.Of).At(r.capacity()))
		for i, d := range r.Demands {
			host := placeOf(policy.Machine, d.Host)
			isFirstOfHost := i == 0 || r.Demands[i-1].Host != d.Host
			isLastOfHost := i+1 == len(r.Demands) || r.Demands[i+1].Host != d.Host
			if isFirstOfHost {
				canStarve[policy.Machine] = hasLimited && hasGuarantees(s.Policy.OnHost(d.Host))
			}
			for _, scope := range scopes {
				if canStarve[scope] {
					sums[scope].add(scope, r.flow(i))
				}
			}
			if isLastOfHost {
				finish(host, cmp.Or(reduced[d.Host.Name], d.Host.Capacities()))
			}
		}
		finish(rack, r.capacity())
	}
	finish(fabric, units.BothWays(s.Policy.Topology.FabricRate))
	return starved
}

// markStarved marks the services that a full link holds below their guarantee at a place.
func markStarved(view *policy.View, scope policy.Scope, sums totals, starved map[branch][3]bool) {
	for b, t := range sums {
		// A service that a max limits is where the operator wants it.
		isLimitedByCapacity := t.limit != nil && t.limit.Service == nil
		if isLimitedByCapacity && t.usage < view.Share(b.service, b.direction).Guarantee.Scale(lane.Shortfall) {
			marks := starved[b]
			marks[scope] = true
			starved[b] = marks
		}
	}
}

func hasGuarantees(view *policy.View) bool {
	return view.Guaranteed(policy.TX)+view.Guaranteed(policy.RX) > 0
}
