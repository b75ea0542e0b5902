package policy

import (
	"fmt"
	"maps"
	"slices"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// View is the policy as it holds in one scope at one place, with "hosts" and
// overrides applied. Places that the policy treats alike share a View.
type View struct {
	// Services lists those that run here, parents first.
	Services []*Service
	// Rules classifies a host's traffic: the first that matches decides, and the
	// last matches everything. At fabric scope, it is that of a host that runs
	// every service, or nil if that would be too long. It is nil at rack scope.
	Rules []Rule

	scope      Scope
	root       *Service
	runs       selection // the "hosts" lists that put a service here
	covers     selection // those that override a share here
	terms      map[*Service]*[len(directions)]terms
	guaranteed [len(directions)]units.Rate
	timed      []*Service // those with a latency objective
}

// Runs reports whether s runs here.
func (v *View) Runs(s *Service) bool { return v.terms[s] != nil }

// Share returns the share of a service that runs here. An unstated guarantee
// is the sum of its children's.
func (v *View) Share(s *Service, dir Direction) Share {
	t := &v.terms[s][dir]
	return Share{Guarantee: t.guarantee.value, Floor: t.floor, Max: t.max.value, Weight: t.weight.value}
}

// MaxAt returns where the max of a service that runs here is stated.
func (v *View) MaxAt(s *Service, dir Direction) document.Place { return v.terms[s][dir].max.at }

// Guaranteed returns the sum of the top-level guarantees.
func (v *View) Guaranteed(dir Direction) units.Rate { return v.guaranteed[dir] }

// selection is the set of "hosts" lists that name a place.
type selection map[*selector]bool

func newView(root *Service, scope Scope, runs, covers selection) *View {
	v := &View{scope: scope, root: root, runs: runs, covers: covers, terms: map[*Service]*[len(directions)]terms{}}
	v.guaranteed = v.addChildren(root)
	return v
}

// addChildren resolves the services under parent and returns the sum of their guarantees.
func (v *View) addChildren(parent *Service) (sum [len(directions)]units.Rate) {
	for _, s := range parent.Children {
		if s.hosts != nil && !v.runs[s.hosts] {
			continue
		}
		resolved := new([len(directions)]terms)
		v.Services, v.terms[s] = append(v.Services, s), resolved
		if s.objective != nil {
			v.timed = append(v.timed, s)
		}
		below := v.addChildren(s)
		for _, dir := range directions {
			t := s.terms[v.scope][dir].over(defaultTerms)
			for _, o := range s.overrides {
				if v.covers[o.hosts] {
					t = o.terms[v.scope][dir].over(t)
				}
			}
			if !t.guarantee.isSet() {
				t.guarantee.value = below[dir]
			}
			resolved[dir], sum[dir] = t, sum[dir].Add(t.guarantee.value)
		}
	}
	return sum
}

// resolve makes and admits the View of every host and rack, and of the fabric.
func (p *Policy) resolve(selectors []*selector, problems *strict.Problems) {
	// The selectors that name each place, by their index.
	byHost, byRack := map[*topology.Host][]int{}, map[*topology.Rack][]int{}
	everywhere := selection{}
	for i, sel := range selectors {
		everywhere[sel] = true
		for _, h := range sel.hosts {
			byHost[h] = append(byHost[h], i)
		}
		for _, r := range sel.racks {
			byRack[r] = append(byRack[r], i)
		}
	}
	selected := func(indexes []int) selection {
		s := selection{}
		for _, i := range indexes {
			s[selectors[i]] = true
		}
		return s
	}

	a := newAdmission()
	shared := map[string]*View{}
	view := func(scope Scope, runs, covers []int) *View {
		key := fmt.Sprint(scope, runs, covers)
		if shared[key] == nil {
			shared[key] = newView(p.root, scope, selected(runs), selected(covers))
		}
		return shared[key]
	}
	p.hosts, p.racks = map[*topology.Host]*View{}, map[*topology.Rack]*View{}
	p.lowered = map[any]Lowering{}
	for _, r := range p.Topology.Racks {
		inRack := slices.Clone(byRack[r])
		for _, h := range r.Hosts {
			naming := slices.Concat(byRack[r], byHost[h])
			p.hosts[h] = view(Machine, naming, naming)
			p.lower(a, p.hosts[h], queue{h, "host " + h.Name, h.Rate, &h.PeakLoad})
			a.admit(p.hosts[h], "host "+h.Name, h.Capacity())
			inRack = append(inRack, byHost[h]...)
		}
		p.racks[r] = view(Rack, inRack, byRack[r])
		p.lower(a, p.racks[r], queue{r, "rack " + r.Name, r.LineRate(), &r.PeakLoad})
		a.admit(p.racks[r], "rack "+r.Name, r.Capacity())
	}
	if len(p.Topology.Racks) == 0 {
		shared[""] = view(Machine, nil, nil)
		a.admit(shared[""], "any host", units.Unlimited)
		a.admit(view(Rack, nil, nil), "any rack", units.Unlimited)
	}
	p.fabric = newView(p.root, Fabric, everywhere, nil)
	a.admit(p.fabric, "the fabric", p.Topology.FabricRate)
	p.boundsFabric = p.Topology.FabricRate != units.Unlimited || slices.ContainsFunc(p.Services, func(s *Service) bool {
		return min(p.fabric.Share(s, TX).Max, p.fabric.Share(s, RX).Max) != units.Unlimited
	})
	if p.fabric.compile() != nil {
		p.fabric.Rules = nil
	}
	a.admitEach(p.Services)
	a.report(problems)

	for _, key := range slices.Sorted(maps.Keys(shared)) {
		if shared[key].scope != Machine {
			continue
		}
		if full := shared[key].compile(); full != nil {
			problems.Add(full.at, "with service %s a host has more than %d rules; use fewer, or limit services to their hosts", full.Path, MaxRules)
		}
	}
}
