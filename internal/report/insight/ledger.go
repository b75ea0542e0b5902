package insight

import (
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

// Ledger is read-only.
type Ledger map[Account]Entry

// Advance returns the ledger after some more time as the site is now. It forgets services that are gone.
func (l Ledger) Advance(s *Site, elapsed time.Duration) Ledger {
	entries := make([][2]Entry, len(s.Policy.Services))
	starved := map[branch][3]bool{}
	byPlace := [3]totals{{}, {}, {}}
	judge := func(at place) {
		view, _ := at.in(s.Policy)
		for b, t := range byPlace[at.scope] {
			// A service at its own cap is where the operator wants it.
			if t.limit != nil && t.limit.Service == nil && t.usage < view.Share(b.service, b.direction).Guarantee.Scale(lane.Shortfall) {
				marks := starved[b]
				marks[at.scope] = true
				starved[b] = marks
			}
		}
		clear(byPlace[at.scope])
	}
	guarantees := func(at place) bool {
		view, _ := at.in(s.Policy)
		return view.Guaranteed(policy.TX)+view.Guaranteed(policy.RX) > 0
	}
	judged := [3]bool{policy.Fabric: guarantees(place{scope: policy.Fabric})}
	for _, r := range s.Racks {
		rack := place{scope: policy.Rack, rack: r.Of}
		judged[policy.Rack] = r.Status.Limited > 0 && guarantees(rack)
		for i, d := range r.Demands {
			f, e := r.flow(i), &entries[d.Service.Index][d.Direction]
			e.Usage, e.Allocation = e.Usage.Add(f.usage), e.Allocation.Add(f.got.Rate)
			if f.got.Limited {
				e.Limited++
			}
			host := placeOf(policy.Machine, d.Host)
			if i == 0 || r.Demands[i-1].Host != d.Host {
				judged[policy.Machine] = r.Status.Limited > 0 && guarantees(host)
			}
			for _, scope := range scopes {
				if judged[scope] {
					byPlace[scope].add(scope, f)
				}
			}
			if i+1 == len(r.Demands) || r.Demands[i+1].Host != d.Host {
				judge(host)
			}
		}
		judge(rack)
	}
	judge(place{scope: policy.Fabric})

	breached := map[Promise]bool{}
	for _, r := range s.Racks {
		for _, b := range r.Breaches {
			if b.Ago == 0 {
				breached[Promise{Kind: b.Kind, Service: b.Service, Direction: b.Direction}] = true
			}
		}
	}

	next := make(Ledger, len(l))
	for _, service := range s.Policy.Services {
		for _, dir := range directions {
			account, e := Account{service.Path, dir}, entries[service.Index][dir]
			e.Bytes, e.Starved = l[account].Bytes+float64(e.Usage.Over(elapsed)), l[account].Starved
			for scope, is := range starved[branch{service, dir}] {
				if is {
					e.Starved[scope] += elapsed
				}
			}
			e.Breached = l[account].Breached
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
