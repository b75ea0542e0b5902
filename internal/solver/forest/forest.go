// Package forest shares capacity down trees of shares. Each leaf stands for a
// flow, which is known by its index and may be a leaf in other forests too.
//
// Build a Forest with Add and AddFlow, parents first, and then call Seal. Share adds up the demands
// from the leaves to the roots, and on the way back divides each node's grant among its children
// with package waterfill. Tightest and Raise are meaningful only after Book, and until the next Share.
package forest

import (
	"slices"

	"github.com/parley-sdn/parley/internal/solver/waterfill"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// Node is an index in a Forest.
type Node int32

// None is the parent of a root, and the leaf of a flow that is not in the forest.
const None Node = -1

type node struct {
	claim  waterfill.Claim
	max    units.Rate // of a root, its capacity
	grant  units.Rate
	parent Node
	// The children are Forest.children[first:first+count].
	first, count int32
}

// Forest is a set of trees in flat arrays, which it reuses after Reset.
// The zero value is empty.
type Forest struct {
	nodes    []node // parents come before their children
	children []Node
	leaves   []Node // by flow

	solver waterfill.Solver
	claims []waterfill.Claim
	shares []units.Rate
}

// Reset empties the forest.
func (f *Forest) Reset() {
	f.nodes = f.nodes[:0]
	f.children = f.children[:0]
	f.leaves = f.leaves[:0]
}

// Add adds a node. The share of a root states just its capacity, as Max.
func (f *Forest) Add(parent Node, s policy.Share) Node {
	weight := min(max(s.Weight, waterfill.MinWeight), waterfill.MaxWeight)
	f.nodes = append(f.nodes, node{
		claim: waterfill.Claim{Guarantee: s.Guarantee, Weight: weight, Floor: s.Floor, Priority: s.Priority},
		max:   s.Max, parent: parent,
	})
	if parent != None {
		f.nodes[parent].count++
	}
	return Node(len(f.nodes) - 1)
}

// AddFlow gives the next flow its leaf, which may be None.
func (f *Forest) AddFlow(leaf Node) { f.leaves = append(f.leaves, leaf) }

// Seal indexes each node's children. Call it once, after the last Add and before Share.
func (f *Forest) Seal() {
	var end int32
	for i := range f.nodes {
		end += f.nodes[i].count
		f.nodes[i].first = end
	}
	f.children = slices.Grow(f.children[:0], int(end))[:end]
	for i := len(f.nodes) - 1; i >= 0; i-- {
		if p := f.nodes[i].parent; p != None {
			f.nodes[p].first--
			f.children[f.nodes[p].first] = Node(i)
		}
	}
}

// Share replaces each flow's demand in rates with what the forest grants it.
func (f *Forest) Share(rates []units.Rate) {
	f.gather(rates)
	for i := range f.nodes {
		n := &f.nodes[i]
		if n.parent == None {
			n.grant = n.claim.Demand
		}
		if children := f.children[n.first:][:n.count]; len(children) == 1 {
			only := &f.nodes[children[0]]
			only.grant = min(only.claim.Demand, n.grant)
		} else if len(children) > 1 {
			f.divide(n.grant, children)
		}
	}
	for flow, leaf := range f.leaves {
		if leaf != None {
			rates[flow] = f.nodes[leaf].grant
		}
	}
}

// gather sets each node's demand to the sum of those below it, capped by its max.
func (f *Forest) gather(rates []units.Rate) {
	for i := range f.nodes {
		f.nodes[i].claim.Demand = 0
	}
	for flow, leaf := range f.leaves {
		if leaf != None {
			f.nodes[leaf].claim.Demand = rates[flow]
		}
	}
	for i := len(f.nodes) - 1; i >= 0; i-- {
		n := &f.nodes[i]
		n.claim.Demand = min(n.claim.Demand, n.max)
		if n.parent != None {
			sum := &f.nodes[n.parent].claim.Demand
			*sum = sum.Add(n.claim.Demand)
		}
	}
}

// divide shares a node's grant among its children.
func (f *Forest) divide(capacity units.Rate, children []Node) {
	var demand units.Rate
	f.claims, f.shares = f.claims[:0], f.shares[:0]
	for _, child := range children {
		claim := f.nodes[child].claim
		f.claims = append(f.claims, claim)
		f.shares = append(f.shares, min(claim.Demand, capacity))
		demand = demand.Add(claim.Demand)
	}
	if demand > capacity {
		f.solver.Fill(capacity, f.claims, f.shares)
	}
	for i, child := range children {
		f.nodes[child].grant = f.shares[i]
	}
}

// Book records what each flow finally gets, which must fit, for Tightest and Raise.
func (f *Forest) Book(rates []units.Rate) { f.gather(rates) }

// Tightest returns the node on a flow's way that has the least room left, the
// deepest of equals. It returns None if nothing here bounds the flow.
func (f *Forest) Tightest(flow int) (tightest Node, room units.Rate) {
	tightest, room = None, units.Unlimited
	for i := f.leaves[flow]; i != None; i = f.nodes[i].parent {
		if n := &f.nodes[i]; n.max != units.Unlimited && n.max-n.claim.Demand < room {
			tightest = i
			room = n.max - n.claim.Demand
		}
	}
	return tightest, room
}

// Raise books more for a flow.
func (f *Forest) Raise(flow int, by units.Rate) {
	for i := f.leaves[flow]; i != None; i = f.nodes[i].parent {
		f.nodes[i].claim.Demand = f.nodes[i].claim.Demand.Add(by)
	}
}
