package allocator

import (
	"github.com/parley-sdn/parley/internal/solver/forest"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// A scope has one tree for each place and direction, with nodes for just the
// services that have a demand there.
type scope struct {
	forest.Forest
	id     policy.Scope
	nodes  map[nodeKey]forest.Node
	limits []Limit       // by node
	roots  []forest.Node // by node
	// precedences is indexed by node, and holds the precedence of each tree at its root.
	precedences []precedence
	trees       []forest.Node // by flow, its root
	cuts        []cut         // by flow
}

// A place is a host, a rack or the fabric, as one call of Allocate sees it.
type place struct {
	number   uint32
	view     *policy.View
	capacity units.Duplex
}

// A nodeKey is a place, a direction and a service or none. One number is the quickest to look up.
type nodeKey uint64

// key packs the place into the high 32 bits, the direction into the lowest bit, and the service between them.
func (at place) key(s *policy.Service, dir policy.Direction) nodeKey {
	key := nodeKey(at.number)<<32 | nodeKey(dir)
	if s != nil {
		key += 2 * nodeKey(s.Index+1)
	}
	return key
}

// precedence ranks a tree by the strongest thing that the policy states in it. It breaks ties between scopes.
type precedence uint8

const (
	equalShares precedence = iota
	// innerPriorities are those below the top level. A team may state them, so they must not outrank the weights of an admin.
	innerPriorities
	weights
	topPriorities
	guarantees
)

// precedenceFor returns what the share of a service, or of no service, calls for.
func precedenceFor(service *policy.Service, share policy.Share) precedence {
	switch {
	case share.Guarantee > 0:
		return guarantees
	case share.Priority != 0 && service.Parent == nil:
		return topPriorities
	case share.Weight != 1:
		return weights
	case share.Priority != 0:
		return innerPriorities
	}
	return equalShares
}

// plainShare is a share with no guarantee, no max and the default weight.
var plainShare = policy.Share{Max: units.Unlimited, Weight: 1}

func (s *scope) reset(id policy.Scope) {
	if s.nodes == nil {
		s.nodes = map[nodeKey]forest.Node{}
	}
	s.Reset()
	clear(s.nodes)
	s.id = id
	s.limits = s.limits[:0]
	s.roots = s.roots[:0]
	s.precedences = s.precedences[:0]
	s.trees = s.trees[:0]
	s.cuts = s.cuts[:0]
}

// node returns the node of a service, or with no service the root, and makes
// it and its ancestors if they are new.
func (s *scope) node(at place, service *policy.Service, dir policy.Direction) forest.Node {
	key := at.key(service, dir)
	n, ok := s.nodes[key]
	switch {
	case ok:
		return n
	case service == nil:
		n = s.add(forest.None, nil, policy.Share{Max: at.capacity[dir], Weight: 1})
	default:
		parent := s.node(at, service.Parent, dir)
		n = s.add(parent, service, at.view.Share(service, dir))
	}
	s.nodes[key] = n
	return n
}

// rackOfService returns the fabric's leaf for a demand: the racks of a service share equally.
func (s *scope) rackOfService(p *policy.Policy, rack place, d Demand) forest.Node {
	key := rack.key(d.Service, d.Direction)
	n, ok := s.nodes[key]
	if !ok {
		fabric := place{number: 0, view: p.OnFabric(), capacity: units.BothWays(p.Topology.FabricRate)}
		parent := s.node(fabric, d.Service, d.Direction)
		n = s.add(parent, nil, plainShare)
		s.nodes[key] = n
	}
	return n
}

// givenShare returns a root for a rack's share of the fabric, or None if that does not limit it.
func (s *scope) givenShare(key nodeKey, share Allocation) forest.Node {
	if !share.Limited {
		return forest.None
	}
	n, ok := s.nodes[key]
	if !ok {
		n = s.add(forest.None, nil, policy.Share{Max: share.Rate, Weight: 1})
		s.nodes[key] = n
		s.limits[n] = share.Limit
	}
	return n
}

// add adds a node, and raises the precedence of its tree if its share calls for that.
func (s *scope) add(parent forest.Node, service *policy.Service, share policy.Share) forest.Node {
	n := s.Add(parent, share)
	root := n
	if parent != forest.None {
		root = s.roots[parent]
	}
	s.limits = append(s.limits, Limit{s.id, service, share.Max})
	s.roots = append(s.roots, root)
	s.precedences = append(s.precedences, equalShares)
	s.precedences[root] = max(s.precedences[root], precedenceFor(service, share))
	return n
}

// addFlow adds the next flow under parent, or outside this scope if that is None.
func (s *scope) addFlow(parent forest.Node, share policy.Share) {
	leaf, root := forest.None, forest.None
	if parent != forest.None {
		leaf = s.add(parent, nil, share)
		root = s.roots[parent]
	}
	s.AddFlow(leaf)
	s.trees = append(s.trees, root)
	s.cuts = append(s.cuts, cut{rate: units.Unlimited})
}

// precedenceOf returns the precedence of the tree that a flow is in.
func (s *scope) precedenceOf(flow int) precedence {
	if s.trees[flow] == forest.None {
		return equalShares
	}
	return s.precedences[s.trees[flow]]
}
