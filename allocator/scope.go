package allocator

import (
	"github.com/parley-sdn/parley/internal/solver/forest"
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

// A place is a host, a rack or the fabric, as one call of Allocate sees it.
type place struct {
	number   uint32
	view     *policy.View
	capacity units.Rate
}

// A nodeKey is a place, a direction and a service or none. One number is the quickest to look up.
type nodeKey uint64

func (at place) key(s *policy.Service, dir policy.Direction) nodeKey {
	key := nodeKey(at.number)<<32 | nodeKey(dir)
	if s != nil {
		key += 2 * nodeKey(s.Index+1)
	}
	return key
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
	if a.places == nil {
		a.places = map[any]place{}
	}
	clear(a.places)
	fabricBinds := p.BoundsFabric()
	var onHost, onRack place
	for i, d := range demands {
		if h := d.Host; i == 0 || h != demands[i-1].Host {
			onHost, onRack = a.place(h, p.OnHost(h), a.hostCapacity(h)), a.place(h.Rack, p.OnRack(h.Rack), a.rackCapacity(h.Rack))
		}
		machine.addFlow(machine.node(onHost, d.Service, d.Direction), plain)

		endpoint := plain
		endpoint.Weight = onHost.view.Share(d.Service, d.Direction).Weight
		inRack, inFabric := forest.None, forest.None
		if !d.InRack {
			inRack = rack.node(onRack, d.Service, d.Direction)
		}
		if !d.InRack && fabricBinds && a.FabricShare != nil {
			inFabric = fabric.given(onRack.key(d.Service, d.Direction), a.FabricShare(d.Host.Rack, d.Service, d.Direction))
		} else if !d.InRack && fabricBinds {
			inFabric = fabric.rackOfService(p, onRack, d)
		}
		rack.addFlow(inRack, endpoint)
		fabric.addFlow(inFabric, endpoint)
	}
	for i := range a.scopes {
		a.scopes[i].Seal()
	}
}

// place numbers a host or a rack when it first appears. The fabric has the number 0.
func (a *Allocator) place(of any, view *policy.View, capacity units.Rate) place {
	at, known := a.places[of]
	if !known {
		at = place{uint32(len(a.places) + 1), view, capacity}
		a.places[of] = at
	}
	return at
}

func (a *Allocator) hostCapacity(h *topology.Host) units.Rate {
	if a.HostCapacity != nil {
		return a.HostCapacity(h)
	}
	return h.Capacity()
}

func (a *Allocator) rackCapacity(r *topology.Rack) units.Rate {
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
func (s *scope) node(at place, service *policy.Service, dir policy.Direction) forest.Node {
	key := at.key(service, dir)
	n, ok := s.nodes[key]
	switch {
	case ok:
		return n
	case service == nil:
		n = s.add(forest.None, nil, policy.Share{Max: at.capacity, Weight: 1})
	default:
		n = s.add(s.node(at, service.Parent, dir), service, at.view.Share(service, dir))
	}
	s.nodes[key] = n
	return n
}

// rackOfService returns the fabric's leaf for a demand: the racks of a service share equally.
func (s *scope) rackOfService(p *policy.Policy, rack place, d Demand) forest.Node {
	key := rack.key(d.Service, d.Direction)
	n, ok := s.nodes[key]
	if !ok {
		n = s.add(s.node(place{0, p.OnFabric(), p.Topology.FabricRate}, d.Service, d.Direction), nil, plain)
		s.nodes[key] = n
	}
	return n
}

// given returns a root for a rack's share of the fabric, or None if that does not limit it.
func (s *scope) given(key nodeKey, share Allocation) forest.Node {
	if !share.Limited {
		return forest.None
	}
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
