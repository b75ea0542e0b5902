package insight

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/report/endpoint"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// These keep an explanation short enough to read, however large the site is.
const (
	mostFindings = 4 // It also bounds each kind of note.
	mostHolders  = 8
)

// A cause is a limit, with the place and the direction in which it binds.
// For flows that are not limited, only the direction is set.
type cause struct {
	direction policy.Direction
	limited   bool
	limit     allocator.Limit
	at        place
}

// A group is the flows of a service that have one cause.
type group struct {
	cause
	usage units.Rate
	hosts map[*topology.Host]units.Rate
	host  *topology.Host // the busiest
}

// groups sorts the selected flows by cause. It returns the limited groups, the busiest first,
// and then one group for each direction in which no flow is limited.
func (s *Site) groups(sel Selection) []*group {
	byCause := map[cause]*group{}
	var isLimited [2]bool // by direction
	for f := range s.flows(sel) {
		c := cause{direction: f.Direction}
		if f.got.Limited {
			c = cause{f.Direction, true, f.got.Limit, placeOf(f.got.Limit.Scope, f.Host)}
			isLimited[f.Direction] = true
		}
		if byCause[c] == nil {
			byCause[c] = &group{cause: c, hosts: map[*topology.Host]units.Rate{}, host: f.Host}
		}
		byCause[c].add(f)
	}
	maps.DeleteFunc(byCause, func(c cause, _ *group) bool { return !c.limited && isLimited[c.direction] })
	return slices.SortedFunc(maps.Values(byCause), compareGroups)
}

func (g *group) add(f flow) {
	g.usage = g.usage.Add(f.usage)
	g.hosts[f.Host] = g.hosts[f.Host].Add(f.usage)
	if g.hosts[f.Host] > g.hosts[g.host] {
		g.host = f.Host
	}
}

// compareGroups compares usages only by their magnitude, so that similar groups do not swap places with every answer.
func compareGroups(a, b *group) int {
	switch {
	case a.limited && !b.limited:
		return -1
	case b.limited && !a.limited:
		return 1
	}
	return cmp.Or(
		cmp.Compare(magnitude(b.usage), magnitude(a.usage)),
		cmp.Compare(a.direction, b.direction),
		cmp.Compare(a.host.Name, b.host.Name),
		cmp.Compare(a.limit.String(), b.limit.String()),
	)
}

// magnitude returns the number of decimal digits in a rate.
func magnitude(r units.Rate) int { return len(fmt.Sprint(int64(r))) }

// Explain tells why the selected service gets what it gets.
func (s *Site) Explain(sel Selection) api.Explanation {
	groups := s.groups(sel)
	e := api.Explanation{Service: sel.Service.Path, Description: sel.Service.Description, Findings: []api.Finding{}, Omitted: max(len(groups)-mostFindings, 0)}
	trees := map[place]tree{}
	for _, g := range groups[:len(groups)-e.Omitted] {
		for _, scope := range scopes {
			if at := placeOf(scope, g.host); trees[at].view == nil {
				trees[at] = s.treeAt(at)
			}
		}
		e.Findings = append(e.Findings, s.finding(sel.Service, g, trees))
	}
	e.Rules = rulesOf(sel.Service)
	e.Notes = s.notes(sel, groups)
	return e
}

// finding explains one group by its busiest host. trees must hold that host's tree in every scope.
func (s *Site) finding(service *policy.Service, g *group, trees map[place]tree) api.Finding {
	f := api.Finding{Host: g.host.Name, Hosts: len(g.hosts), Direction: g.direction.String()}
	for _, scope := range s.scopesInForce() {
		t := trees[placeOf(scope, g.host)]
		f.Scopes = append(f.Scopes, api.Scope{Place: t.describe(units.BothWays(t.capacity[g.direction])), Share: t.share(service, g.direction)})
	}
	own := f.Scopes[policy.Machine]
	verb := [...]string{"sends", "receives"}[g.direction]
	f.Summary = fmt.Sprintf("%s %s %v on %s, ", service.Path, verb, endpoint.Rough(own.Usage), g.host.Name)
	missesGuarantee := s.missesGuarantee(Selection{Host: g.host, Service: service, Direction: &g.direction})
	if missesGuarantee {
		f.Hosts = 1 // the others of its group may get theirs
	}
	if !g.limited && missesGuarantee {
		f.Summary += "and does not get its guarantee."
		return f
	}
	if !g.limited {
		f.Summary += s.describeUnlimited(Selection{Host: g.host, Service: service, Direction: &g.direction})
		return f
	}
	t := trees[g.at]
	constraint, why := g.describe(t.view)
	f.Constraint = constraint
	held := "and is held to"
	switch {
	case s.Policy.Topology.ObserveOnly:
		held = "and would be held to"
	case own.Usage > own.Allocation.Scale(WellOver):
		held = "but should be held to"
	case missesGuarantee:
		held = "and does not get its guarantee, though it is allowed"
	}
	f.Summary += fmt.Sprintf("%s %v: %s.", held, endpoint.Rough(own.Allocation), why)
	b := bottleneck{Site: s, tree: t, group: g, service: service}
	f.Holders = b.holders(trees[placeOf(policy.Machine, g.host)])
	f.Remedies = b.remedies(f.Holders)
	f.Holders = f.Holders[:min(len(f.Holders), mostHolders)]
	return f
}

// describe returns the limit of a cause for the API, and as a clause of a sentence. view is the policy at its place.
func (c cause) describe(view *policy.View) (constraint *api.Constraint, why string) {
	constraint = &api.Constraint{Kind: "capacity", Scope: c.at.scope.String(), Name: c.at.name(), Rate: c.limit.Rate}
	capped := c.limit.Service
	if capped == nil {
		return constraint, fmt.Sprintf("%v is full, at %v", c.at, c.limit.Rate)
	}
	constraint.Kind = "max"
	constraint.Service = capped.Path
	constraint.StatedAt = view.MaxAt(capped, c.direction).String()
	return constraint, fmt.Sprintf("%s has reached its %v max of %v on %v", capped.Path, c.at.scope, c.limit.Rate, c.at)
}
