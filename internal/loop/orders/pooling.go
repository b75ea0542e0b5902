package orders

import (
	"slices"

	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
)

// MostSitePrefixes is the most prefixes by which a switch tells the site's addresses from those outside. Each takes up to three flows.
const MostSitePrefixes = 256

// Pooling says which of a host's packets a switch charges to lane.Unattributed, because only the host knows their service.
type Pooling uint8

// The ways to pool.
const (
	// PoolNothing charges every packet by its headers, and passes over the rules that name a workload.
	PoolNothing Pooling = iota
	// PoolWorkloads pools the packets whose headers fit a rule that names a workload, unless an earlier rule takes them.
	PoolWorkloads
	// PoolAll is for a host that goes by other headers than those on the wire.
	PoolAll
)

// ReliesOnAgent reports whether a host has an agent that can be left to tell its services apart.
func (p *Plan) ReliesOnAgent(host string) bool {
	return !p.Unshaped[host] || slices.Contains(p.ExactWithAgent, host)
}

// PoolingOf returns how the switch treats a host. With no agent to rely on, it goes by what it can see.
func (p *Plan) PoolingOf(h *topology.Host) Pooling {
	switch {
	case !p.ReliesOnAgent(h.Name):
		return PoolNothing
	case slices.Contains(p.HidingHeaders, h.Name):
		return PoolAll
	case slices.ContainsFunc(p.Policy.OnHost(h).Rules, NamesWorkload):
		return PoolWorkloads
	}
	return PoolNothing
}

// NamesWorkload reports whether a rule asks whose socket a packet belongs to, which no switch can see.
func NamesWorkload(r policy.Rule) bool { return !r.Workload.IsEmpty() }

// NamesOutside reports whether a rule asks for a peer outside the site, which a switch can see if it has the room.
func NamesOutside(r policy.Rule) bool { return r.Outside }
