package site

import (
	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/internal/wire"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// Config returns the static policy of a host, for its agent.
func Config(p *policy.Policy, h *topology.Host) *agentpb.Config {
	view, capacity := p.OnHost(h), h.Capacity()
	c := &agentpb.Config{CapacityBps: int64(capacity), NoiseBps: int64(lane.Noise(h))}
	assured := assure(p, h, policy.TX)
	for _, s := range view.Services {
		c.Services = append(c.Services, &agentpb.Service{
			Path: s.Path, Leaf: s.IsLeaf(), BurstBytes: int64(s.Burst),
			Tx: &agentpb.Share{
				AssuredBps: int64(assured[s]), Weight: view.Share(s, policy.TX).Weight,
				CeilingBps:          int64(min(p.Ceiling(h, s, policy.TX, true), capacity)),
				CrossRackCeilingBps: int64(min(p.Ceiling(h, s, policy.TX, false), capacity)),
			},
		})
	}
	for _, r := range view.Rules {
		c.Rules = append(c.Rules, wire.FromRule(r))
	}
	for _, prefix := range h.Rack.Prefixes() {
		c.RackPrefixes = append(c.RackPrefixes, prefix.String())
	}
	return c
}

// assure returns what each service gets of the machine when all are hungry.
func assure(p *policy.Policy, h *topology.Host, dir policy.Direction) map[*policy.Service]units.Rate {
	var demands []allocator.Demand
	for _, s := range p.OnHost(h).Services {
		if s.IsLeaf() {
			demands = append(demands, allocator.Demand{Host: h, Service: s, Direction: dir, InRack: true, Rate: units.Unlimited})
		}
	}
	allocations, _ := new(allocator.Allocator).Allocate(p, demands) // these are the host's endpoints
	assured := map[*policy.Service]units.Rate{}
	for i, a := range allocations {
		for s := demands[i].Service; s != nil; s = s.Parent {
			assured[s] += a.Rate
		}
	}
	return assured
}
