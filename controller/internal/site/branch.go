package site

import (
	"hash/fnv"
	"maps"
	"slices"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/controller/internal/peerpb"
	"github.com/parley-sdn/parley/policy"
)

// branchOf numbers a service and a direction, for the lists that controllers exchange.
func branchOf(s *policy.Service, dir policy.Direction) uint32 { return uint32(2*s.Index) + uint32(dir) }

func causeOf(l allocator.Limit) uint32 {
	if l.Service == nil {
		return 0
	}
	return uint32(l.Service.Index) + 1
}

// fingerprint is the same for policies that number their branches alike.
func fingerprint(p *policy.Policy) uint64 {
	h := fnv.New64a()
	for _, s := range p.Services {
		_, _ = h.Write([]byte(s.Path + "\n"))
	}
	return h.Sum64()
}

// renumber carries the claims, shares and starters of an earlier policy over to the one in force.
func (s *Site) renumber(before *policy.Policy) {
	s.fingerprint = fingerprint(s.policy)
	if before != nil && s.policy.BoundsFabric() && fingerprint(before) == s.fingerprint {
		return
	}
	// kept returns the positions of the branches that are still leaves, by their new numbers.
	kept := func(branches []uint32) map[uint32]int {
		positions := map[uint32]int{}
		for i, b := range branches {
			if leaf := s.policy.Service(before.Services[b/2].Path); leaf != nil && leaf.IsLeaf() {
				positions[branchOf(leaf, policy.Direction(b%2))] = i
			}
		}
		return positions
	}
	for _, r := range s.racks {
		if !s.policy.BoundsFabric() {
			r.claims, r.shares = claims{}, shares{}
			continue
		}
		claimed, shared := kept(r.claims.GetBranches()), kept(r.shares.GetBranches())
		c, cut := &peerpb.Claims{Rack: r.Name, Branches: slices.Sorted(maps.Keys(claimed))}, &peerpb.Shares{Rack: r.Name}
		for _, b := range c.GetBranches() {
			c.RatesBps, c.Limited = append(c.RatesBps, r.claims.GetRatesBps()[claimed[b]]), append(c.Limited, r.claims.GetLimited()[claimed[b]])
		}
		for _, b := range slices.Sorted(maps.Keys(shared)) {
			var limit allocator.Limit
			if cause := r.shares.GetCauses()[shared[b]]; cause != 0 {
				limit.Service = s.policy.Service(before.Services[cause-1].Path)
			}
			cut.Branches, cut.RatesBps, cut.Causes = append(cut.Branches, b), append(cut.RatesBps, r.shares.GetRatesBps()[shared[b]]), append(cut.Causes, causeOf(limit))
		}
		r.claims.Claims, r.shares.Shares = c, cut
	}
	old, branches := s.fabric.starters, slices.Collect(maps.Keys(s.fabric.starters))
	s.fabric.starters = map[uint32]int64{}
	for b, i := range kept(branches) {
		s.fabric.starters[b] = old[branches[i]]
	}
}

// areLeaves reports whether branches from another controller are sorted, and each of a leaf.
func (s *Site) areLeaves(branches []uint32) bool {
	return slices.IsSorted(branches) && !slices.ContainsFunc(branches, func(b uint32) bool {
		return int(b/2) >= len(s.policy.Services) || !s.policy.Services[b/2].IsLeaf()
	})
}
