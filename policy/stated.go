package policy

import (
	"net/netip"
	"slices"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/loop/workload"
)

// StatedRule is one item of a service's "match", as its author wrote it. It may stand for many Matches.
type StatedRule struct {
	Service *Service
	At      document.Place
	// Text is the rule on one line. The end of a long one is left out.
	Text string
	// Matches are those of this rule alone. The service's ancestors narrow them further.
	Matches []Match
}

// StatedRules returns the service's own rules, in their order. The result is read-only.
func (s *Service) StatedRules() []StatedRule { return s.rules }

// Sources returns the stated rules that r was compiled from: one of each service on its way that has a match, the topmost first.
func (r Rule) Sources() (sources []StatedRule) {
	takesAll := func(stated StatedRule) bool {
		return slices.ContainsFunc(stated.Matches, func(m Match) bool { return m.covers(r.Match) })
	}
	for s := r.Service; s != nil; s = s.Parent {
		if i := slices.IndexFunc(s.rules, takesAll); i >= 0 {
			sources = append(sources, s.rules[i])
		}
	}
	slices.Reverse(sources)
	return sources
}

// overlaps reports whether m and other may take the same packet, in a site with some prefixes.
func (m Match) overlaps(other Match, site []netip.Prefix) bool {
	both, some := m.Intersect(other)
	if !some || m.Workload.RulesOut(other.Workload) || other.Workload.RulesOut(m.Workload) {
		return false
	}
	holdsPeer := func(p netip.Prefix) bool { return p.Overlaps(both.Peer) && p.Bits() <= both.Peer.Bits() }
	return !both.Outside || !slices.ContainsFunc(site, holdsPeer)
}

// covers reports whether it is certain that m takes every packet that other does.
func (m Match) covers(other Match) bool {
	if !m.Workload.IsEmpty() && !other.Workload.Implies(m.Workload) {
		return false
	}
	m.Workload = workload.Conditions{}
	both, some := m.Intersect(other)
	return some && both == other
}

// locatePeer sets Outside if the Peer of m lies outside a site's prefixes. With no prefixes, nothing is known yet.
func (m Match) locatePeer(site []netip.Prefix) Match {
	if m.Peer.IsValid() && len(site) > 0 && !slices.ContainsFunc(site, m.Peer.Overlaps) {
		m.Outside = true
	}
	return m
}
