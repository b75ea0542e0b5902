package site

import (
	"maps"
	"math/bits"
	"slices"
	"time"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/controller/internal/peerpb"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// The fabric loop: each rack's claims go up to one controller, and its shares come down.
type fabric struct {
	starters map[uint32]int64 // by branch; read-only
	bound    time.Time        // since when the policy has had a fabric scope

	// These are of the controller that runs the loop.
	leading  time.Time // since when; zero if another does
	computed time.Time
	urgent   bool
	solver   allocator.Fabric
	claims   []allocator.Claim
}

type claims struct {
	*peerpb.Claims
	at time.Time // zero if there are none
}

type shares struct {
	*peerpb.Shares
	at time.Time // likewise
}

// fabricTimeout outlasts a few periods, however those are set.
func (s *Site) fabricTimeout() time.Duration {
	t := s.policy.Topology.Tuning
	return max(t.FabricTimeout, 3*t.FabricPeriod)
}

// claimsOf returns what a rack's own scopes would let each service have. For
// one that the fabric holds back that is unknown, and its demand stands in.
func claimsOf(r *rack) *peerpb.Claims {
	type claim struct {
		rate    units.Rate
		limited uint32
	}
	byBranch := map[uint32]claim{}
	for i, d := range r.outcome.Demands {
		if d.InRack {
			continue
		}
		a, b := r.outcome.Allocations[i], branchOf(d.Service, d.Direction)
		if c := byBranch[b]; a.Limited && a.Limit.Scope == policy.Fabric {
			byBranch[b] = claim{c.rate.Add(d.Rate), c.limited + 1}
		} else {
			byBranch[b] = claim{c.rate.Add(a.Rate), c.limited}
		}
	}
	c := &peerpb.Claims{Rack: r.Name, Branches: slices.Sorted(maps.Keys(byBranch))}
	for _, b := range c.GetBranches() {
		c.RatesBps, c.Limited = append(c.RatesBps, int64(byBranch[b].rate)), append(c.Limited, byBranch[b].limited)
	}
	return c
}

// near reports whether two lists of rates differ too little to hurry for.
func near(a, b []int64) bool {
	return slices.EqualFunc(a, b, func(x, y int64) bool { return max(x, y)-min(x, y) <= max(x/100, int64(units.Kbit)) })
}

func (s *Site) claim(now time.Time, r *rack, c *peerpb.Claims) {
	moved := !slices.Equal(r.claims.GetBranches(), c.GetBranches()) || !near(r.claims.GetRatesBps(), c.GetRatesBps())
	if r.claims.at.IsZero() || moved && s.policy.Topology.Tuning.Triggered {
		s.fabric.urgent, s.news = true, s.news || r.isOwned
	}
	r.claims = claims{c, now}
}

// shareFabric runs a round of the fabric if one is due here, and reports whether it did.
func (s *Site) shareFabric(now time.Time) bool {
	f, racks := &s.fabric, s.policy.Topology.Racks
	if !s.policy.BoundsFabric() || f.bound.IsZero() {
		f.bound = now
	}
	const early = 100 * time.Millisecond // a round may come that much before its time
	if f.leading.IsZero() || !s.policy.BoundsFabric() || !f.urgent && now.Sub(f.computed) < s.policy.Topology.Tuning.FabricPeriod-early {
		return false
	}
	f.claims = f.claims[:0]
	for _, member := range racks {
		r := s.racks[member.Name]
		if now.Sub(r.claims.at) > s.fabricTimeout() {
			r.claims = (claims{})
			if now.Sub(f.leading) < patience-time.Second {
				return false // the others would get what this one is using
			}
		}
		for i, b := range r.claims.GetBranches() {
			f.claims = append(f.claims, allocator.Claim{Service: s.policy.Services[b/2], Direction: policy.Direction(b % 2), Rate: units.Rate(r.claims.GetRatesBps()[i])})
		}
	}
	f.urgent, f.computed = false, now
	allocations, starters := f.solver.Share(s.policy, f.claims), map[uint32]int64{}
	for _, member := range racks {
		r, cut := s.racks[member.Name], &peerpb.Shares{Rack: member.Name}
		for i, b := range r.claims.GetBranches() {
			if rate := allocations[i]; int64(rate) < r.claims.GetRatesBps()[i] {
				cause := causeOf(f.solver.Limit(s.policy.Services[b/2], policy.Direction(b%2)))
				cut.Branches, cut.RatesBps, cut.Causes = append(cut.Branches, b), append(cut.RatesBps, int64(rate)), append(cut.Causes, cause)
				// A power of two changes seldom, and each change goes to every host.
				starter := int64(1) << (bits.Len64(uint64(max(rate/units.Rate(max(r.claims.GetLimited()[i], 1)), lane.Trickle))) - 1)
				if least, known := starters[b]; !known || starter < least {
					starters[b] = starter
				}
			}
		}
		allocations = allocations[len(r.claims.GetBranches()):]
		if !r.claims.at.IsZero() {
			s.share(now, r, cut)
		}
	}
	s.start(starters)
	return true
}

func (s *Site) share(now time.Time, r *rack, cut *peerpb.Shares) {
	if r.shares.at.IsZero() || r.isOwned && r.learning || !slices.Equal(r.shares.GetBranches(), cut.GetBranches()) || !near(r.shares.GetRatesBps(), cut.GetRatesBps()) {
		r.due, s.news = r.isOwned, s.news || !r.isOwned
	}
	r.shares = shares{cut, now}
}

func (s *Site) start(starters map[uint32]int64) {
	if !maps.Equal(starters, s.fabric.starters) {
		s.fabric.starters = starters
		s.Tick()
	}
}

func (s *Site) shareOf(r *rack, branch uint32) allocator.Allocation {
	i, cut := slices.BinarySearch(r.shares.GetBranches(), branch)
	if !cut {
		return allocator.Allocation{}
	}
	limit := allocator.Limit{Scope: policy.Fabric, Rate: s.policy.Topology.FabricRate}
	if cause := r.shares.GetCauses()[i]; cause != 0 {
		limit.Service = s.policy.Services[cause-1]
		limit.Rate = s.policy.OnFabric().Share(limit.Service, policy.Direction(branch%2)).Max
	}
	return allocator.Allocation{Rate: units.Rate(r.shares.GetRatesBps()[i]), Limited: true, Limit: limit}
}

// grantStarters limits even the quiet lanes of a service that the fabric holds
// back, to about what the least of its hungry ones gets. Each could otherwise
// send the whole cap until it is noticed, and senders may move all the time.
func (s *Site) grantStarters(o *Outcome) {
	if len(s.fabric.starters) == 0 {
		return
	}
	allocated := make(map[lane.ID]units.Rate, len(o.Demands))
	for i, d := range o.Demands {
		allocated[laneOf(d)] = o.Allocations[i].Rate
	}
	for b, rate := range s.fabric.starters {
		starter, d := units.Rate(rate), allocator.Demand{Service: s.policy.Services[b/2], Direction: policy.Direction(b % 2)}
		for _, d.Host = range o.Of.Hosts {
			id := laneOf(d)
			if _, limited := o.Limits[id]; limited || !s.policy.OnHost(d.Host).Runs(d.Service) {
				continue
			}
			o.Grants[id] = max(starter, allocated[id].Scale(1.25), lane.Trickle)
			o.Limits[id] = o.Grants[id]
			if !o.Unshaped[id.Host] {
				o.Limits[id] = max(o.Grants[id], 2*starter) // its meter can then stay as it is when it starts
			}
		}
	}
}
