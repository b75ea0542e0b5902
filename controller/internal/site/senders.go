package site

import (
	"net/netip"
	"slices"

	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/topology"
)

// mostSenderPrefixes bounds the flows that tell senders with an agent from those without.
const mostSenderPrefixes = 16

// findUnmanagedSenders reports whether they have changed. Everyone counts as unmanaged if those that are would take too many prefixes, or if no host has an agent.
func (p *planStage) findUnmanagedSenders(s *schedule) bool {
	var hosts []*topology.Host
	for _, r := range s.racks {
		for _, name := range p.unshaped(r) {
			if h := p.policy.Topology.Host(name); h != nil {
				hosts = append(hosts, h)
			}
		}
	}
	before := p.unmanagedSenders
	p.managedSenders = nil
	p.unmanagedSenders = topology.Cover(hosts)
	if len(p.unmanagedSenders) > mostSenderPrefixes || len(hosts) > 0 && len(hosts) == p.hostCount {
		p.unmanagedSenders = orders.Everyone
	}
	return !slices.Equal(before, p.unmanagedSenders)
}

// findManagedSenders returns a few prefixes that hold all hosts with an agent. On a large site they hold other addresses too.
func (p *planStage) findManagedSenders(s *schedule) []netip.Prefix {
	if p.managedSenders != nil {
		return p.managedSenders
	}
	var hosts []*topology.Host
	for _, r := range s.racks {
		unshaped := p.unshaped(r)
		for _, h := range r.Hosts {
			if !slices.Contains(unshaped, h.Name) {
				hosts = append(hosts, h)
			}
		}
	}
	p.managedSenders = topology.Cover(hosts)
	for hostBits := 1; len(p.managedSenders) > mostSenderPrefixes; hostBits++ {
		p.managedSenders = widen(p.managedSenders, hostBits)
	}
	return p.managedSenders
}

// widen returns sorted prefixes that hold some others, and that each have at least so many host bits.
func widen(sorted []netip.Prefix, hostBits int) (wider []netip.Prefix) {
	for _, p := range sorted {
		length := max(min(p.Bits(), p.Addr().BitLen()-hostBits), 0)
		wider = append(wider, netip.PrefixFrom(p.Addr(), length).Masked())
	}
	return slices.Compact(wider)
}
