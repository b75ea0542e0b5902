package policy

import (
	"cmp"
	"slices"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/loop/interval"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/units"
)

// Cautions returns what is admitted but can have no effect, and so is most likely a mistake.
func (p *Policy) Cautions() (found document.Problems) {
	var unbounded []string
	for _, r := range p.Topology.Racks {
		if r.Capacity() == units.Unlimited {
			unbounded = append(unbounded, r.Name)
		}
	}
	for _, s := range p.Services {
		if s.IsLeaf() && !s.hasMatch && s.name != defaultName {
			found.Add(s.at, "%s has no match, so no traffic belongs to it", s.Path)
		}
		if at, stated := s.promises(Rack); stated && len(unbounded) > 0 {
			found.Add(at, "the rack guarantee of %s is held against no capacity in %s; state a rate for the rack or its links", s.Path, strict.Abridge(unbounded))
		}
		if s.objective != nil {
			p.doubtObjective(s, &found)
		}
		if at, stated := s.promises(Fabric); stated && p.Topology.FabricRate == units.Unlimited && !p.isUnderFabricMax(s) {
			found.Add(at, "the fabric guarantee of %s has no effect, since no topology states a fabric_rate", s.Path)
		}
	}
	deadRules(p.root, []Match{{}}, &found)
	return found
}

// doubtObjective looks for a host so slow that its rate meters cannot converge in the time that the bound assumes.
func (p *Policy) doubtObjective(s *Service, found *strict.Problems) {
	const intervals = 15 // the paper's figure
	t, slowest, where := p.Topology.Tuning, units.Unlimited, ""
	for _, r := range p.Topology.Racks {
		for _, h := range r.Hosts {
			if rate := min(h.Rate, r.LineRate()); rate < slowest && p.OnHost(h).Runs(s) {
				slowest, where = rate, h.Name
			}
		}
	}
	if needed := intervals * max(cmp.Or(s.MeterInterval, t.MeterInterval), interval.For(slowest)); needed > t.Convergence && where != "" {
		found.Add(s.objective.at, "the latency objective of %s assumes that senders slow down within %v, but on the way to %s, at %v, they take about %v; state that as tuning.convergence",
			s.Path, t.Convergence, where, slowest, needed)
	}
}

// promises returns where a service states a guarantee in a scope.
func (s *Service) promises(scope Scope) (strict.Place, bool) {
	g := s.terms[scope][TX].guarantee.or(s.terms[scope][RX].guarantee)
	return g.at, g.value > 0
}

func (p *Policy) isUnderFabricMax(s *Service) bool {
	return s.Parent != nil && (min(p.fabric.Share(s.Parent, TX).Max, p.fabric.Share(s.Parent, RX).Max) != units.Unlimited || p.isUnderFabricMax(s.Parent))
}

// deadRules finds the rules under parent that lie outside its region, or
// within one rule of an earlier sibling that runs everywhere.
func deadRules(parent *Service, region []Match, found *strict.Problems) {
	var earlier []Rule
	for _, s := range parent.Children {
		for _, r := range s.rules {
			var taker *Service
			alive := slices.ContainsFunc(r.matches, func(m Match) bool {
				if i := slices.IndexFunc(earlier, func(e Rule) bool { return e.covers(m) }); i >= 0 {
					taker = earlier[i].Service
					return false
				}
				return slices.ContainsFunc(region, m.overlaps)
			})
			if !alive && taker != nil {
				found.Add(r.at, "this rule of %s never matches: %s, at %s, comes first and takes all of it", s.Path, taker.Path, taker.at)
			} else if !alive {
				found.Add(r.at, "this rule of %s never matches: no such packet matches its parent", s.Path)
			}
		}
		if s.hasMatch {
			deadRules(s, s.match, found)
		} else {
			deadRules(s, region, found)
		}
		for _, m := range s.match {
			if s.hosts == nil {
				earlier = append(earlier, Rule{m, s})
			}
		}
	}
}

func (m Match) overlaps(other Match) bool {
	_, some := m.Intersect(other)
	return some
}

func (m Match) covers(other Match) bool {
	both, some := m.Intersect(other)
	return some && both == other
}
