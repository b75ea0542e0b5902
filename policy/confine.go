package policy

import (
	"slices"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/strict"
)

// Confine refuses what some documents under a parent service would take from the services outside it. Its error is a document.Problems.
func (p *Policy) Confine(parent string, docs []document.ID) error {
	var problems strict.Problems
	top, fenced := p.Service(parent), false
	for up := top; up != nil; up = up.Parent {
		fenced = fenced || up.hasMatch
	}
	for _, s := range p.Services {
		if !slices.Contains(docs, s.doc) {
			continue
		}
		if s.hasMatch && !fenced {
			problems.Add(s.at, "%s has no match of its own, so a match under it could take any service's traffic; an admin must give it one", parent)
		}
		if s.objective != nil {
			problems.Add(s.objective.at, "a latency objective lowers the peak load for all services, so only an admin can state one")
		}
		stated := []scopedTerms{s.terms}
		for _, o := range s.overrides {
			stated = append(stated, o.terms)
		}
		for _, scope := range scopes {
			for _, dir := range directions {
				for _, terms := range stated {
					if g := terms[scope][dir].guarantee; g.value > 0 && !top.terms[scope][dir].guarantee.isSet() {
						problems.Add(g.at, "%s states no %v guarantee, so this one would raise its share; an admin must state one", parent, scope)
					}
				}
			}
		}
	}
	return problems.Err()
}
