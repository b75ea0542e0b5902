package site

import (
	"cmp"
	"slices"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// A branchRate is a rack's claim on the fabric for one branch, or its share where the fabric cuts that claim.
// Lists of them are sorted by branch, and read-only.
type branchRate struct {
	branch branch
	rate   units.Rate
	// limitedLanes is of a claim: how many the fabric holds back.
	limitedLanes int
	// cappedBy is of a share: the service whose max binds, or nil for the fabric's capacity.
	cappedBy *policy.Service
}

// rackClaims is all of one rack's.
type rackClaims struct {
	rack string
	list []branchRate
}

func byBranch(a, b branchRate) int { return cmp.Compare(a.branch, b.branch) }

// claimsOf returns what a rack's own scopes would let each service have. For
// a lane that the fabric holds back that is unknown, and its demand stands in.
func claimsOf(rack string, demands []allocator.Demand, allocations []allocation) rackClaims {
	var list []branchRate
	positions := map[branch]int{}
	for i, d := range demands {
		if d.InRack {
			continue
		}
		b := branchOf(d.Service, d.Direction)
		if _, exists := positions[b]; !exists {
			positions[b] = len(list)
			list = append(list, branchRate{branch: b})
		}
		claim, a := &list[positions[b]], allocations[i]
		if a.Limited && a.Limit.Scope == policy.Fabric {
			claim.rate = claim.rate.Add(d.Rate)
			claim.limitedLanes++
		} else {
			claim.rate = claim.rate.Add(a.Rate)
		}
	}
	slices.SortFunc(list, byBranch)
	return rackClaims{rack, list}
}

// areNear reports whether two lists differ too little to hurry for: by a hundredth, or a kbit/s.
func areNear(a, b []branchRate) bool {
	return slices.EqualFunc(a, b, func(x, y branchRate) bool {
		return x.branch == y.branch && max(x.rate, y.rate)-min(x.rate, y.rate) <= max(x.rate/100, units.Kbit)
	})
}

// renumbered carries a list over to a later policy, without the services that are no longer leaves.
func renumbered(list []branchRate, before, after *policy.Policy) (kept []branchRate) {
	for _, item := range list {
		b, exists := item.branch.renumbered(before, after)
		if !exists {
			continue
		}
		item.branch = b
		if item.cappedBy != nil {
			item.cappedBy = after.Service(item.cappedBy.Path)
		}
		kept = append(kept, item)
	}
	slices.SortFunc(kept, byBranch)
	return kept
}

// fabricShares is the result of the fabricStage for one rack.
type fabricShares struct {
	exist bool // false if the rack has had no word, or none of late
	cuts  []branchRate
	// idleSenderLimits has, for each service that the fabric holds back, the limit of its quiet lanes.
	idleSenderLimits map[branch]units.Rate
}

// of returns the fabric's answer to the claim for a branch.
func (s fabricShares) of(p *policy.Policy, b branch) allocation {
	i, isCut := slices.BinarySearchFunc(s.cuts, branchRate{branch: b}, byBranch)
	if !isCut {
		return allocation{}
	}
	cut := s.cuts[i]
	limit := allocator.Limit{Scope: policy.Fabric, Service: cut.cappedBy, Rate: p.Topology.FabricRate}
	if cut.cappedBy != nil {
		limit.Rate = p.OnFabric().Share(cut.cappedBy, b.direction()).Max
	}
	return allocation{Rate: cut.rate, Limited: true, Limit: limit}
}
