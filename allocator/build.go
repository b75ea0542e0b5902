package allocator

import (
	"github.com/parley-sdn/parley/internal/solver/forest"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// build makes the trees of all scopes. Each demand becomes the flow with its index in every scope.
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
			onHost = a.place(h, p.OnHost(h), a.hostCapacity(h))
			onRack = a.place(h.Rack, p.OnRack(h.Rack), a.rackCapacity(h.Rack))
		}
		machine.addFlow(machine.node(onHost, d.Service, d.Direction), plainShare)

		// Beyond its host, an endpoint competes with others of its service by its machine weight.
		endpoint := plainShare
		endpoint.Weight = onHost.view.Share(d.Service, d.Direction).Weight
		inRack, inFabric := forest.None, forest.None
		if !d.InRack {
			inRack = rack.node(onRack, d.Service, d.Direction)
		}
		meetsFabric := !d.InRack && fabricBinds
		if meetsFabric && a.FabricShare != nil {
			share := a.FabricShare(d.Host.Rack, d.Service, d.Direction)
			inFabric = fabric.givenShare(onRack.key(d.Service, d.Direction), share)
		} else if meetsFabric {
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
func (a *Allocator) place(of any, view *policy.View, capacity units.Duplex) place {
	at, known := a.places[of]
	if !known {
		at = place{uint32(len(a.places) + 1), view.At(capacity), capacity}
		a.places[of] = at
	}
	return at
}

func (a *Allocator) hostCapacity(h *topology.Host) units.Duplex {
	switch {
	case a.HostCapacities != nil:
		return a.HostCapacities(h)
	case a.HostCapacity != nil:
		return units.BothWays(a.HostCapacity(h))
	}
	return h.Capacities()
}

func (a *Allocator) rackCapacity(r *topology.Rack) units.Duplex {
	switch {
	case a.RackCapacities != nil:
		return a.RackCapacities(r)
	case a.RackCapacity != nil:
		return units.BothWays(a.RackCapacity(r))
	}
	return r.Capacities()
}
