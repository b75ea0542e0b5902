package pipeline

import (
	"slices"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/internal/loop/workload"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// A switch cannot see whose socket a packet belongs to, nor the headers that it had before a host's NAT or has inside a tunnel.
// If the host has an agent, the switch charges such packets to the host's pool, a lane that stands for all of its services.
// So they never meet the meter of another service, and the controller can still hold the host's total against its reports.

// pool is the service of those lanes. No policy has it.
var pool = &policy.Service{Path: lane.Unattributed}

// poolEverything is the one rule of a host with orders.PoolAll.
var poolEverything = policy.Rule{Service: pool}

// poolingOf is that of the plan, unless the host's agent knows outside peers and the switch does not.
func (l *layout) poolingOf(h *topology.Host) orders.Pooling {
	if l.ReliesOnAgent(h.Name) && l.missesOutside(l.Policy.OnHost(h).Rules) {
		return orders.PoolAll
	}
	return l.PoolingOf(h)
}

// rulesAsSeen returns the rules that a switch goes by. Unless it pools all, each keeps its index, and
// only those at the end that no packet can reach are left out. The result is read-only.
func rulesAsSeen(rules []policy.Rule, pooling orders.Pooling) []policy.Rule {
	switch pooling {
	case orders.PoolNothing:
		return rules
	case orders.PoolAll:
		return []policy.Rule{poolEverything}
	default:
	}
	seen := slices.Clone(rules)
	for i := range seen {
		if !orders.NamesWorkload(seen[i]) {
			continue
		}
		seen[i].Service = pool
		seen[i].Workload = workload.Conditions{}
		seen[i].ACK = 0
		if seen[i] == poolEverything {
			return seen[:i+1]
		}
	}
	return seen
}

// poolCeiling returns the static cap of a host's pool.
//
// An agent never sends more than the caps of all its services together. What a host receives has no cap here:
// a flood for one service would fill that meter, and the other services would lose their packets to it.
func poolCeiling(p *policy.Policy, h *topology.Host, id lane.ID) (sum units.Rate) {
	if id.Direction == policy.RX {
		return units.Unlimited
	}
	for _, s := range p.OnHost(h).Services {
		if s.IsLeaf() {
			sum = sum.Add(p.Ceiling(h, s, id.Direction, id.InRack))
		}
	}
	return sum
}

// burstOf returns the burst of a service at a host. That of its pool is the sum of them all.
func burstOf(p *policy.Policy, h *topology.Host, service *policy.Service) (sum units.Size) {
	if service != pool {
		return service.Burst
	}
	for _, s := range p.OnHost(h).Services {
		if s.IsLeaf() {
			sum += s.Burst
		}
	}
	return sum
}

// serviceOf returns the service of a lane, which may be the pool. It is nil if the policy has no such service.
func serviceOf(p *policy.Policy, id lane.ID) *policy.Service {
	if id.Service == lane.Unattributed {
		return pool
	}
	return p.Service(id.Service)
}
