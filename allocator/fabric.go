package allocator

import (
	"slices"

	"github.com/parley-sdn/parley/internal/solver/forest"
	"github.com/parley-sdn/parley/internal/solver/waterfill"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// Claim is what one rack asks of the fabric for a leaf service.
type Claim struct {
	Service   *policy.Service
	Direction policy.Direction
	Rate      units.Rate
}

// Fabric computes the fabric scope by itself, for racks whose own scopes are computed elsewhere.
// The zero value is ready. It is not safe for concurrent use.
type Fabric struct {
	forest forest.Forest
	nodes  [][2]forest.Node // by service and direction
	limits []Limit          // by node

	// These are by service and direction, which is the forest's flow.
	totals []units.Rate
	asked  [][]units.Rate // each rack's claim, which divideAmongRacks replaces with its share
	next   []int          // the index in asked of the next share to return

	solver     waterfill.Solver
	rackClaims []waterfill.Claim
	shares     []units.Rate
}

// flowOf returns the forest's flow for a service and a direction.
func flowOf(s *policy.Service, dir policy.Direction) int { return 2*s.Index + int(dir) }

// Share answers each claim, in order. The result is valid until the next call.
func (f *Fabric) Share(p *policy.Policy, claims []Claim) []units.Rate {
	f.build(p)
	for _, c := range claims {
		flow := flowOf(c.Service, c.Direction)
		f.asked[flow] = append(f.asked[flow], c.Rate)
		f.totals[flow] = f.totals[flow].Add(c.Rate)
	}
	f.forest.Share(f.totals)
	f.forest.Book(f.totals)
	for flow, rates := range f.asked {
		f.divideAmongRacks(f.totals[flow], rates)
	}
	f.shares = f.shares[:0]
	for _, c := range claims {
		flow := flowOf(c.Service, c.Direction)
		f.shares = append(f.shares, f.asked[flow][f.next[flow]])
		f.next[flow]++
	}
	return f.shares
}

// divideAmongRacks cuts the racks' claims in rates, with equal weights, until they fit a service's share.
func (f *Fabric) divideAmongRacks(share units.Rate, rates []units.Rate) {
	f.rackClaims = f.rackClaims[:0]
	var total units.Rate
	for _, rate := range rates {
		f.rackClaims = append(f.rackClaims, waterfill.Claim{Demand: rate, Weight: 1})
		total = total.Add(rate)
	}
	if total > share {
		f.solver.Fill(share, f.rackClaims, rates)
	}
}

// Limit returns what held a service back in the last Share, which must have cut one of its claims.
func (f *Fabric) Limit(s *policy.Service, dir policy.Direction) Limit {
	node, _ := f.forest.Tightest(flowOf(s, dir))
	return f.limits[node]
}

// build makes one tree of all services for each direction. It adds flows in the order of flowOf.
func (f *Fabric) build(p *policy.Policy) {
	f.forest.Reset()
	f.nodes = f.nodes[:0]
	f.limits = f.limits[:0]
	f.totals = f.totals[:0]
	f.next = f.next[:0]
	flows := 2 * len(p.Services)
	f.asked = slices.Grow(f.asked[:0], flows)[:flows]
	add := func(parent forest.Node, s *policy.Service, share policy.Share) forest.Node {
		f.limits = append(f.limits, Limit{policy.Fabric, s, share.Max})
		return f.forest.Add(parent, share)
	}
	whole := policy.Share{Max: p.Topology.FabricRate, Weight: 1}
	roots := [2]forest.Node{add(forest.None, nil, whole), add(forest.None, nil, whole)}
	for _, s := range p.Services {
		nodes := roots
		if s.Parent != nil {
			nodes = f.nodes[s.Parent.Index]
		}
		for dir := range nodes {
			nodes[dir] = add(nodes[dir], s, p.OnFabric().Share(s, policy.Direction(dir)))
			if s.IsLeaf() {
				f.forest.AddFlow(nodes[dir])
			} else {
				f.forest.AddFlow(forest.None)
			}
			flow := len(f.totals)
			f.asked[flow] = f.asked[flow][:0]
			f.totals = append(f.totals, 0)
			f.next = append(f.next, 0)
		}
		f.nodes = append(f.nodes, nodes)
	}
	f.forest.Seal()
}
