package allocator

import (
	"github.com/parley-sdn/parley/internal/forest"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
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
	// stakes tells, by root, how much the policy has to say in that tree.
	stakes []stake
	trees  []forest.Node // by flow, its root
	cuts   []cut         // by flow
}

type nodeKey struct {
	host    *topology.Host
	rack    *topology.Rack // neither is set for the fabric
	service *policy.Service
	dir     policy.Direction
}

type stake uint8

const (
	equalShares stake = iota
	weights
	guarantees
)

var plain = policy.Share{Max: units.Unlimited, Weight: 1}

func (a *Allocator) build(p *policy.Policy, demands []Demand) {
	for i := range a.scopes {
		a.scopes[i].reset(policy.Scope(i))
	}
	machine, rack, fabric := &a.scopes[policy.Machine], &a.scopes[policy.Rack], &a.scopes[policy.Fabric]
	fabricBinds := p.BoundsFabric()
	for _, d := range demands {
		host, r := p.OnHost(d.Host), d.Host.Rack
		machine.addFlow(machine.node(nodeKey{d.Host, nil, d.Service, d.Direction}, host, d.Host.Capacity()), plain)

		endpoint := plain
		endpoint.Weight = host.Share(d.Service, d.Direction).Weight
		inRack, inFabric := forest.None, forest.None
		if !d.InRack {
			inRack = rack.node(nodeKey{nil, r, d.Service, d.Direction}, p.OnRack(r), a.capacity(r))
		}
		if !d.InRack && fabricBinds && a.FabricShare != nil {
			inFabric = fabric.given(d, a.FabricShare(r, d.Service, d.Direction))
		} else if !d.InRack && fabricBinds {
			inFabric = fabric.rackOfService(p, d)
		}
		rack.addFlow(inRack, endpoint)
		fabric.addFlow(inFabric, endpoint)
	}
	for i := range a.scopes {
		a.scopes[i].Seal()
	}
}

func (a *Allocator) capacity(r *topology.Rack) units.Rate {
	if a.RackCapacity != nil {
		return a.RackCapacity(r)
	}
	return r.Capacity()
}

func (s *scope) reset(id policy.Scope) {
	if s.nodes == nil {
		s.nodes = map[nodeKey]forest.Node{}
	}
	s.Reset()
	clear(s.nodes)
	s.id, s.limits, s.roots, s.stakes, s.trees, s.cuts = id, s.limits[:0], s.roots[:0], s.stakes[:0], s.trees[:0], s.cuts[:0]
}

// node returns the node of a service, or with no service the root, and makes
// it and its ancestors if they are new.
func (s *scope) node(key nodeKey, view *policy.View, capacity units.Rate) forest.Node {
	n, ok := s.nodes[key]
	switch {
	case ok:
		return n
	case key.service == nil:
		n = s.add(forest.None, nil, policy.Share{Max: capacity, Weight: 1})
	default:
		parent := s.node(nodeKey{key.host, key.rack, key.service.Parent, key.dir}, view, capacity)
		n = s.add(parent, key.service, view.Share(key.service, key.dir))
	}
	s.nodes[key] = n
	return n
}

// rackOfService returns the fabric's leaf for a demand: the racks of a service share equally.
func (s *scope) rackOfService(p *policy.Policy, d Demand) forest.Node {
	key := nodeKey{nil, d.Host.Rack, d.Service, d.Direction}
	n, ok := s.nodes[key]
	if !ok {
		n = s.add(s.node(nodeKey{nil, nil, d.Service, d.Direction}, p.OnFabric(), p.Topology.FabricRate), nil, plain)
		s.nodes[key] = n
	}
	return n
}

// given returns a root for a rack's share of the fabric, or None if that does not limit it.
func (s *scope) given(d Demand, share Allocation) forest.Node {
	if !share.Limited {
		return forest.None
	}
	key := nodeKey{nil, d.Host.Rack, d.Service, d.Direction}
	n, ok := s.nodes[key]
	if !ok {
		n = s.add(forest.None, nil, policy.Share{Max: share.Rate, Weight: 1})
		s.nodes[key], s.limits[n] = n, share.Limit
	}
	return n
}

func (s *scope) add(parent forest.Node, service *policy.Service, share policy.Share) forest.Node {
	n := s.Add(parent, share)
	root := n
	if parent != forest.None {
		root = s.roots[parent]
	}
	s.limits, s.roots, s.stakes = append(s.limits, Limit{s.id, service, share.Max}), append(s.roots, root), append(s.stakes, equalShares)
	if share.Guarantee > 0 {
		s.stakes[root] = guarantees
	} else if share.Weight != 1 {
		s.stakes[root] = max(s.stakes[root], weights)
	}
	return n
}

// addFlow adds the next flow under parent, or outside this scope if that is None.
func (s *scope) addFlow(parent forest.Node, share policy.Share) {
	leaf, root := forest.None, forest.None
	if parent != forest.None {
		leaf, root = s.add(parent, nil, share), s.roots[parent]
	}
	s.AddFlow(leaf)
	s.trees, s.cuts = append(s.trees, root), append(s.cuts, cut{rate: units.Unlimited})
}

func (s *scope) stake(flow int) stake {
	if s.trees[flow] == forest.None {
		return equalShares
	}
	return s.stakes[s.trees[flow]]
}
