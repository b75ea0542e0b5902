package allocator

import (
	"github.com/parley-sdn/parley/internal/forest"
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
	forest      forest.Forest
	nodes       [][2]forest.Node // by service and direction
	limits      []Limit          // by node, for those of services and roots
	rates       []units.Rate
	allocations []Allocation
}

// Share answers each claim, in order. The result is valid until the next call.
func (f *Fabric) Share(p *policy.Policy, claims []Claim) []Allocation {
	f.forest.Reset()
	f.nodes, f.limits, f.rates, f.allocations = f.nodes[:0], f.limits[:0], f.rates[:0], f.allocations[:0]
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
		}
		f.nodes = append(f.nodes, nodes)
	}
	for _, c := range claims {
		f.forest.AddFlow(f.forest.Add(f.nodes[c.Service.Index][c.Direction], plain))
		f.rates = append(f.rates, c.Rate)
	}
	f.forest.Seal()
	f.forest.Share(f.rates)
	f.forest.Book(f.rates)
	for i, rate := range f.rates {
		a := Allocation{Rate: rate, Limited: rate < claims[i].Rate}
		if a.Limited {
			node, _ := f.forest.Tightest(i)
			a.Limit = f.limits[node]
		}
		f.allocations = append(f.allocations, a)
	}
	return f.allocations
}
