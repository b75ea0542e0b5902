package policy

import (
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/units"
)

// View is the policy as it holds in one scope at one place, with "hosts" and
// overrides applied, and with percentages turned into rates. Places that the policy
// treats alike share a View. If it has percentages, they must have the same capacity too.
type View struct {
	// Services lists those that run here, parents first.
	Services []*Service
	// Rules classifies a host's traffic: the first that matches decides, and the
	// last matches everything. At fabric scope, it is that of a host that runs
	// every service, or nil if that would be too long. It is nil at rack scope.
	Rules []Rule

	scope          Scope
	root           *Service
	runs           selection // the "hosts" lists that put a service here
	covers         selection // those that override a share here
	terms          map[*Service]*[len(directions)]terms
	guaranteed     [len(directions)]amount
	withObjective  []*Service // those with a latency objective
	hasPercentages bool
	capacity       units.Duplex // what they are of; Unlimited if that is not known, or if there are none
}

// Runs reports whether s runs here.
func (v *View) Runs(s *Service) bool { return v.terms[s] != nil }

// Share returns the share of a service that runs here. An unstated guarantee
// is the sum of its children's.
func (v *View) Share(s *Service, dir Direction) Share {
	t, capacity := &v.terms[s][dir], v.capacity[dir]
	share := Share{
		Guarantee: t.guarantee.value.asGuarantee(capacity), Floor: t.floor, Max: t.max.value.of(capacity),
		Weight: t.weight.value, Priority: int32(t.priority.value), MaxPercent: t.max.value.percent(),
	}
	if t.guarantee.isSet() {
		share.GuaranteePercent = t.guarantee.value.percent()
	}
	return share
}

// At returns the View with its percentages taken of another capacity, such as what a failed link leaves.
// A percentage of an Unlimited capacity guarantees nothing and caps nothing.
func (v *View) At(capacity units.Duplex) *View {
	if !v.hasPercentages || capacity == v.capacity {
		return v
	}
	resized := *v
	resized.capacity = capacity
	return &resized
}

// hasMax reports whether a service that runs here has a max in either direction.
func (v *View) hasMax(s *Service) bool {
	return min(v.Share(s, TX).Max, v.Share(s, RX).Max) != units.Unlimited
}

// MaxAt returns where the max of a service that runs here is stated.
func (v *View) MaxAt(s *Service, dir Direction) document.Place { return v.terms[s][dir].max.at }

// Guaranteed returns the sum of the top-level guarantees.
func (v *View) Guaranteed(dir Direction) units.Rate {
	return v.guaranteed[dir].asGuarantee(v.capacity[dir])
}

// selection is the set of "hosts" lists that name a place.
type selection map[*selector]bool

func newView(root *Service, scope Scope, runs, covers selection) *View {
	v := &View{scope: scope, root: root, runs: runs, covers: covers, terms: map[*Service]*[len(directions)]terms{}}
	v.capacity = units.BothWays(units.Unlimited)
	v.guaranteed = v.addChildren(root)
	return v
}

// addChildren resolves the services under parent and returns the sum of their guarantees.
func (v *View) addChildren(parent *Service) (sum [len(directions)]amount) {
	for _, s := range parent.Children {
		if s.hosts != nil && !v.runs[s.hosts] {
			continue
		}
		resolved := new([len(directions)]terms)
		v.Services = append(v.Services, s)
		v.terms[s] = resolved
		if s.objective != nil {
			v.withObjective = append(v.withObjective, s)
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
			resolved[dir] = t.withPeersClosed()
			sum[dir] = sum[dir].add(t.guarantee.value)
			v.hasPercentages = v.hasPercentages || t.isRelative()
		}
	}
	return sum
}
