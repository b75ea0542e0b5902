package policy

import (
	"fmt"
	"slices"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/units"
)

// A percentage grows with a host's speed, and a rate does not. Where one must fit into the other,
// admission passes for the hosts of today, and may refuse one of another speed that joins later.

// A speedBound is a guarantee or a max that the guarantees within it fit on hosts of only some speeds.
type speedBound struct {
	// barsFast means that hosts above some speed cannot join. Otherwise those below some speed cannot.
	barsFast bool
	cause    string
	// guarantees are those within the bound. bound is the one that they must fit into.
	guarantees []statement
	bound      statement
}

// A statement is a place at which a service states an amount.
type statement struct {
	service *Service
	at      strict.Place
}

// speedBounds returns those of all the racks that hosts can join.
func (p *Policy) speedBounds() (found []speedBound) {
	var views []*View
	racks := map[*View][]string{}
	for _, r := range p.Topology.Racks {
		view := p.joinable[r]
		if view == nil || !view.hasPercentages {
			continue
		}
		if racks[view] == nil {
			views = append(views, view)
		}
		racks[view] = append(racks[view], r.Name)
	}
	for _, view := range views {
		for _, s := range view.Services {
			for _, dir := range directions {
				found = append(found, view.speedBounds(s, dir, strict.Abridge(racks[view]))...)
			}
		}
	}
	return found
}

// speedBounds makes the same comparisons for a service as View.contradictions does, but for hosts of any speed.
func (v *View) speedBounds(s *Service, dir Direction, racks string) (found []speedBound) {
	compare := func(sum amount, guarantees []statement, bound stated[amount], name string) {
		barsFast := sum.millionths > bound.value.millionths && bound.value.fixed != units.Unlimited
		// A host that is too slow for the top-level guarantees cannot join in any case.
		_, barsSlow := sum.beyond(bound.value, v.guaranteed[dir].leastCapacity())
		if !barsFast && !barsSlow {
			return
		}
		speed := "slow"
		if barsFast {
			speed = "fast"
		}
		cause := fmt.Sprintf("machine guarantees of %v must fit into the %s of %s, which is %v, so a host that is too %s for that cannot join rack %s; state them all as rates, or all as percentages",
			sum, name, s.Path, bound.value, speed, racks)
		found = append(found, speedBound{barsFast, cause, guarantees, statement{s, bound.at}})
	}
	t := v.terms[s][dir]
	sum, guarantees := v.guaranteesUnder(s, dir)
	if t.guarantee.isSet() {
		compare(sum, guarantees, t.guarantee, "guarantee")
		compare(t.guarantee.value, []statement{{s, t.guarantee.at}}, t.max, "max")
	} else {
		compare(sum, guarantees, t.max, "max")
	}
	return found
}

// guaranteesUnder returns the sum of the guarantees of a service's children, and the statements that make it up.
func (v *View) guaranteesUnder(parent *Service, dir Direction) (sum amount, parts []statement) {
	for _, s := range parent.Children {
		if !v.Runs(s) || v.terms[s][dir].guarantee.value.isZero() {
			continue
		}
		guarantee := v.terms[s][dir].guarantee
		sum = sum.add(guarantee.value)
		if guarantee.isSet() {
			parts = append(parts, statement{s, guarantee.at})
			continue
		}
		_, below := v.guaranteesUnder(s, dir)
		parts = append(parts, below...)
	}
	return sum, parts
}

// checkSpeedBounds looks for shares that keep fast hosts from joining. That a slow one cannot keep a fixed guarantee surprises nobody.
func (p *Policy) checkSpeedBounds(found *strict.Problems) {
	for _, b := range p.speedBounds() {
		if b.barsFast {
			addOnce(found, b.bound.at, b.cause)
		}
	}
}

// confineSpeedBounds refuses whatever some documents add to a bound on the speed of the hosts that can join.
func (p *Policy) confineSpeedBounds(docs []document.ID, problems *strict.Problems) {
	for _, b := range p.speedBounds() {
		involved := slices.Concat(b.guarantees, []statement{b.bound})
		if i := slices.IndexFunc(involved, func(s statement) bool { return slices.Contains(docs, s.service.doc) }); i >= 0 {
			addOnce(problems, involved[i].at, b.cause)
		}
	}
}

// addOnce keeps what holds in both directions from being told twice.
func addOnce(problems *strict.Problems, at strict.Place, message string) {
	if problem := (strict.Problem{Place: at, Message: message}); !slices.Contains(*problems, problem) {
		*problems = append(*problems, problem)
	}
}
