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
func (a *admission) admit(v *View, place string, capacity units.Duplex) {
	if _, known := a.within[v]; !known {
		a.within[v] = v.contradictions()
	}
	for _, s := range a.within[v] {
		a.note(s, place)
	}
	for _, dir := range directions {
		if f, exceeds := v.aboveCapacity(capacity[dir], dir); exceeds {
			a.note(directedFault{f, dir}, place)
		}
	}
}

// admitEach refuses a share that contradicts itself even if it holds nowhere,
// because its service runs nowhere yet or is overridden everywhere.
func (a *admission) admitEach(services []*Service) {
	for _, s := range services {
		for _, scope := range scopes {
			for _, dir := range directions {
				f, exceeds := aboveMax(s, scope, s.terms[scope][dir].over(defaultTerms), units.Unlimited)
				found := directedFault{f, dir}
				if exceeds && a.places[found] == nil {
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

// contradictions returns the faults among the shares of a View, which hold wherever it is used.
func (v *View) contradictions() (found []directedFault) {
	for _, s := range v.Services {
		for _, dir := range directions {
			t := v.terms[s][dir]
			if f, exceeds := aboveMax(s, v.scope, t, v.capacity[dir]); exceeds && t.guarantee.isSet() {
				found = append(found, directedFault{f, dir})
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
	var sum amount
	for _, child := range s.Children {
		if v.Runs(child) {
			sum = sum.add(v.terms[child][dir].guarantee.value)
		}
	}
	t := v.terms[s][dir]
	bound, name := t.max, "max"
	if t.guarantee.isSet() {
		bound, name = t.guarantee, "guarantee"
	}
	capacity := decidingCapacity(sum, bound.value, v.capacity[dir])
	short, exceeds := sum.beyond(bound.value, capacity)
	if !exceeds {
		return fault{}, false
	}
	at, parts := v.contributors(s, dir)
	cause := fmt.Sprintf("guarantees under %s add up to %v (%s), but its %s at %s is %v: %v short",
		s.Path, sum.describe(capacity), parts, name, bound.at, bound.value.describe(capacity), short)
	return fault{at, v.scope, cause}, true
}

// decidingCapacity returns a place's capacity, or Unlimited if a exceeds its bound at any.
// Such a fault then reads the same for hosts of all speeds, and is told once.
func decidingCapacity(a, bound amount, capacity units.Rate) units.Rate {
	if _, always := a.beyond(bound, units.Unlimited); always {
		return units.Unlimited
	}
	return capacity
}

// aboveCapacity returns a fault if the top-level guarantees exceed a capacity.
func (v *View) aboveCapacity(capacity units.Rate, dir Direction) (fault, bool) {
	sum := v.guaranteed[dir]
	capacity = decidingCapacity(sum, wholeCapacity, capacity)
	short, exceeds := sum.beyond(wholeCapacity, capacity)
	if !exceeds {
		return fault{}, false
	}
	usable := wholeCapacity
	if capacity != units.Unlimited {
		usable = amount{fixed: capacity}
	}
	at, parts := v.contributors(v.root, dir)
	cause := fmt.Sprintf("guarantees add up to %v (%s), but the usable capacity is %v: %v short", sum.describe(capacity), parts, usable, short)
	return fault{at, v.scope, cause}, true
}

// aboveMax returns a fault if the guarantee of a share exceeds its own max.
func aboveMax(s *Service, scope Scope, t terms, capacity units.Rate) (fault, bool) {
	capacity = decidingCapacity(t.guarantee.value, t.max.value, capacity)
	short, exceeds := t.guarantee.value.beyond(t.max.value, capacity)
	if !exceeds {
		return fault{}, false
	}
	return fault{t.guarantee.at, scope, fmt.Sprintf("guarantee of %s is %v, which is above its own max of %v: %v short",
		s.Path, t.guarantee.value.describe(capacity), t.max.value.describe(capacity), short)}, true
}

// contributors lists the guarantees under parent for a message, and returns the place of the
// last one. A guarantee from another file than that one is listed with its own place.
func (v *View) contributors(parent *Service, dir Direction) (last strict.Place, list string) {
	var parts []string
	for _, s := range slices.Backward(parent.Children) {
		if !v.Runs(s) || v.terms[s][dir].guarantee.value.isZero() {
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
