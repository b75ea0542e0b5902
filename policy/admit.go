package policy

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/units"
)

// A fault is a promise that cannot be kept. One mistake in a document shows at
// many hosts and in both directions, so faults are gathered and told once.
type fault struct {
	at    strict.Place
	scope Scope
	cause string
}

// A directedFault is a fault in one direction.
type directedFault struct {
	fault
	dir Direction
}

// admission collects the faults of all places.
type admission struct {
	faults []fault                    // in the order found
	places map[directedFault][]string // the names of the places at which each shows
	within map[*View][]directedFault  // the faults that a View has wherever it is used
}

func newAdmission() *admission {
	return &admission{places: map[directedFault][]string{}, within: map[*View][]directedFault{}}
}

// admit checks the View of one place.
func (a *admission) admit(v *View, place string, capacity units.Rate) {
	if _, known := a.within[v]; !known {
		a.within[v] = v.contradictions()
	}
	for _, s := range a.within[v] {
		a.note(s, place)
	}
	for _, dir := range directions {
		if sum := v.guaranteed[dir]; sum > capacity {
			at, parts := v.contributors(v.root, dir)
			cause := fmt.Sprintf("guarantees add up to %v (%s), but the usable capacity is %v: %v short", sum, parts, capacity, sum-capacity)
			a.note(directedFault{fault{at, v.scope, cause}, dir}, place)
		}
	}
}

// admitEach refuses a share that contradicts itself even if it holds nowhere,
// because its service runs nowhere yet or is overridden everywhere.
func (a *admission) admitEach(services []*Service) {
	for _, s := range services {
		for _, scope := range scopes {
			for _, dir := range directions {
				t := s.terms[scope][dir].over(defaultTerms)
				found := directedFault{aboveMax(s, scope, t), dir}
				if t.guarantee.value > t.max.value && a.places[found] == nil {
					a.note(found, "any "+scope.String())
				}
			}
		}
	}
}

// note records that a fault shows at a place.
func (a *admission) note(s directedFault, place string) {
	if a.places[directedFault{s.fault, TX}] == nil && a.places[directedFault{s.fault, RX}] == nil {
		a.faults = append(a.faults, s.fault)
	}
	a.places[s] = append(a.places[s], place)
}

// report adds one problem for each fault, or two if its places differ by direction.
func (a *admission) report(problems *strict.Problems) {
	for _, f := range a.faults {
		tx, rx := a.places[directedFault{f, TX}], a.places[directedFault{f, RX}]
		add := func(places []string, dirs string) {
			if len(places) > 0 {
				problems.Add(f.at, "on %s (%s), %v %s", strict.Abridge(places), dirs, f.scope, f.cause)
			}
		}
		if slices.Equal(tx, rx) {
			add(tx, "tx and rx")
		} else {
			add(tx, "tx")
			add(rx, "rx")
		}
	}
}

// contradictions returns the faults that do not depend on a capacity.
func (v *View) contradictions() (found []directedFault) {
	for _, s := range v.Services {
		for _, dir := range directions {
			t := v.terms[s][dir]
			if t.guarantee.isSet() && t.guarantee.value > t.max.value {
				found = append(found, directedFault{aboveMax(s, v.scope, t), dir})
			}
			if f, isOverbooked := v.overbooked(s, dir); isOverbooked {
				found = append(found, directedFault{f, dir})
			}
		}
	}
	return found
}

// overbooked returns a fault if the guarantees of a service's children exceed
// its own guarantee, or its max if it states no guarantee.
func (v *View) overbooked(s *Service, dir Direction) (fault, bool) {
	var sum units.Rate
	for _, child := range s.Children {
		if v.Runs(child) {
			sum = sum.Add(v.terms[child][dir].guarantee.value)
		}
	}
	t := v.terms[s][dir]
	bound, name := t.max, "max"
	if t.guarantee.isSet() {
		bound, name = t.guarantee, "guarantee"
	}
	if sum <= bound.value {
		return fault{}, false
	}
	at, parts := v.contributors(s, dir)
	cause := fmt.Sprintf("guarantees under %s add up to %v (%s), but its %s at %s is %v: %v short",
		s.Path, sum, parts, name, bound.at, bound.value, sum-bound.value)
	return fault{at, v.scope, cause}, true
}

func aboveMax(s *Service, scope Scope, t terms) fault {
	return fault{t.guarantee.at, scope, fmt.Sprintf("guarantee of %s is %v, which is above its own max of %v: %v short",
		s.Path, t.guarantee.value, t.max.value, t.guarantee.value-t.max.value)}
}

// contributors lists the guarantees under parent for a message, and returns the place of the
// last one. A guarantee from another file than that one is listed with its own place.
func (v *View) contributors(parent *Service, dir Direction) (last strict.Place, list string) {
	var parts []string
	for _, s := range slices.Backward(parent.Children) {
		if !v.Runs(s) || v.terms[s][dir].guarantee.value == 0 {
			continue
		}
		g := v.terms[s][dir].guarantee
		if !g.isSet() {
			g.at, _ = v.contributors(s, dir)
		}
		part := fmt.Sprintf("%s %v", s.Path, g.value)
		last = cmp.Or(last, g.at)
		if g.at.Source != last.Source {
			part += " at " + g.at.String()
		}
		parts = append(parts, part)
	}
	slices.Reverse(parts)
	return last, strict.Abridge(parts)
}
