package insight

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/report/endpoint"
	"github.com/parley-sdn/parley/internal/report/warning"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

const mostFindings, mostHolders = 4, 8

// A cause is a limit where it binds. The zero limit and place stand for none.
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

// groups returns the limited groups, the busiest first, and then one for each direction that has none.
func (s *Site) groups(sel Selection) []*group {
	byCause, isLimited := map[cause]*group{}, [2]bool{}
	for f := range s.flows(sel) {
		c := cause{direction: f.Direction}
		if f.got.Limited {
			c, isLimited[f.Direction] = cause{f.Direction, true, f.got.Limit, placeOf(f.got.Limit.Scope, f.Host)}, true
		}
		if byCause[c] == nil {
			byCause[c] = &group{cause: c, hosts: map[*topology.Host]units.Rate{}, host: f.Host}
		}
		g := byCause[c]
		g.usage, g.hosts[f.Host] = g.usage.Add(f.usage), g.hosts[f.Host].Add(f.usage)
		if g.hosts[f.Host] > g.hosts[g.host] {
			g.host = f.Host
		}
	}
	maps.DeleteFunc(byCause, func(c cause, _ *group) bool { return !c.limited && isLimited[c.direction] })
	// Rough rates keep the order of like groups from changing with every answer.
	return slices.SortedFunc(maps.Values(byCause), func(a, b *group) int {
		if a.limited != b.limited {
			return map[bool]int{true: -1, false: 1}[a.limited]
		}
		return cmp.Or(cmp.Compare(magnitude(b.usage), magnitude(a.usage)), cmp.Compare(a.direction, b.direction), cmp.Compare(a.host.Name, b.host.Name), cmp.Compare(a.limit.String(), b.limit.String()))
	})
}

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
	e.Notes = s.notes(sel, groups)
	return e
}

func (s *Site) finding(service *policy.Service, g *group, trees map[place]tree) api.Finding {
	f := api.Finding{Host: g.host.Name, Hosts: len(g.hosts), Direction: g.direction.String()}
	for _, scope := range scopes {
		t := trees[placeOf(scope, g.host)]
		f.Scopes = append(f.Scopes, api.Scope{Place: t.describe(t.capacity), Share: t.share(service, g.direction)})
	}
	own, verb := f.Scopes[policy.Machine], [...]string{"sends", "receives"}[g.direction]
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
		f.Summary += "and gets all that it asks for."
		return f
	}
	t := trees[g.at]
	f.Constraint = &api.Constraint{Kind: "capacity", Scope: g.at.scope.String(), Name: g.at.name(), Rate: g.limit.Rate}
	why := fmt.Sprintf("%v is full, at %v", g.at, g.limit.Rate)
	if capped := g.limit.Service; capped != nil {
		f.Constraint.Kind, f.Constraint.Service, f.Constraint.StatedAt = "max", capped.Path, t.view.MaxAt(capped, g.direction).String()
		why = fmt.Sprintf("%s has reached its %v max of %v on %v", capped.Path, g.at.scope, g.limit.Rate, g.at)
	}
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
	c := contest{Site: s, tree: t, group: g, service: service}
	f.Holders = c.holders(trees[placeOf(policy.Machine, g.host)])
	f.Remedies = c.remedies(f.Holders)
	f.Holders = f.Holders[:min(len(f.Holders), mostHolders)]
	return f
}

// notes adds what the findings cannot show.
func (s *Site) notes(sel Selection, groups []*group) (notes []string) {
	add := func(format string, args ...any) { notes = append(notes, fmt.Sprintf(format, args...)) }
	path, blocks, breaches := sel.Service.Path, s.blocks(sel), s.breachNotes(sel)
	switch {
	case sel.Host != nil && !s.Policy.OnHost(sel.Host).Runs(sel.Service):
		add("%s does not run on %s; its \"hosts\" leave that out.", path, sel.Host.Name)
	case len(blocks)+len(breaches) > 0:
		notes = slices.Concat(breaches, blocks)
	case len(groups) == 0:
		add("No traffic is charged to %s there now. If some should be, see where it goes with \"parley explain --packet\".", path)
		for _, c := range s.Policy.Cautions() {
			if strings.Contains(" "+c.Message, " "+path+" ") {
				add("Mind %v.", c)
			}
		}
	case !groups[0].limited:
		notes = s.breachNotes(Selection{Service: sel.Service})
		// A flow is charged at both of its ends, and looks modest at the one that does not limit it.
		for _, g := range s.groups(Selection{Service: sel.Service}) {
			if g.limited && len(notes) < mostFindings && g.host != sel.Host && (sel.Direction == nil || *sel.Direction != g.direction) {
				add("The other end may be what holds it back: on %s, %v is limited by the %v.", g.host.Name, g.direction, g.limit)
			}
		}
		if len(notes) == 0 {
			add("Parley does not hold %s back here. If it is slow, look at its senders, or at the service to which its peers charge it.", path)
		}
	}
	if s.Policy.Topology.ObserveOnly {
		add("The site only observes, so no limit is enforced.")
	}
	return append(notes, s.warningNotes(sel, groups[:min(len(groups), mostFindings)])...)
}

// warningNotes repeats the warnings of the hosts and racks that an explanation is about.
func (s *Site) warningNotes(sel Selection, groups []*group) (notes []string) {
	hosts := []*topology.Host{sel.Host}
	for _, g := range groups {
		hosts = append(hosts, g.host)
	}
	unseen := 0
	for _, r := range s.Racks {
		for _, w := range r.Warnings {
			isHere := slices.ContainsFunc(hosts, func(h *topology.Host) bool {
				return h != nil && h.Rack == r.Of && (w.Subject == "host "+h.Name || w.Subject == "rack "+r.Of.Name)
			})
			// Traffic that an agent does not see is in no finding, and may be this service's.
			mayHideIt := warning.Is(w, warning.UnseenTraffic) && sel.Host == nil && sel.hasRack(r.Of) && unseen < mostFindings
			if mayHideIt {
				unseen++
			}
			isToldAbove := warning.Is(w, warning.OverLimit, warning.UnderGuarantee)
			if (isHere || mayHideIt) && !isToldAbove {
				notes = append(notes, fmt.Sprintf("Mind %s: %s.", w.Subject, w.Cause))
			}
		}
	}
	return notes
}

// blocks names each max of 0 on the service's way. What that drops shows as no traffic at all.
func (s *Site) blocks(sel Selection) (notes []string) {
	seen := map[document.Place]bool{}
	for _, room := range s.places(sel) {
		view, _ := room.in(s.Policy)
		for up := sel.Service; up != nil && view.Runs(sel.Service); up = up.Parent {
			for _, dir := range directions {
				if at := view.MaxAt(up, dir); view.Share(up, dir).Max == 0 && !seen[at] && (sel.Direction == nil || *sel.Direction == dir) {
					seen[at], notes = true, append(notes, fmt.Sprintf("The %v max of %s is 0 on %v, which drops its traffic there. Raise it, at %v.", room.scope, up.Path, room, at))
				}
			}
		}
	}
	return notes
}
