package insight

import (
	"fmt"
	"slices"
	"strings"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/report/warning"
	"github.com/parley-sdn/parley/topology"
)

// notes returns what the findings cannot show, such as why there is no traffic.
func (s *Site) notes(sel Selection, groups []*group) (notes []string) {
	add := func(format string, args ...any) { notes = append(notes, fmt.Sprintf(format, args...)) }
	path := sel.Service.Path
	blocks := s.zeroMaxNotes(sel)
	breaches := s.breachNotes(sel)
	peerLimits := s.peerNotes(sel)
	switch {
	case sel.Host != nil && !s.Policy.OnHost(sel.Host).Runs(sel.Service):
		add("%s does not run on %s; its \"hosts\" leave that out.", path, sel.Host.Name)
	case len(blocks)+len(breaches) > 0:
		notes = slices.Concat(breaches, blocks)
	case len(groups) == 0:
		add("No traffic is charged to %s there now. If some should be, see where it goes with \"parley explain --packet\".", path)
		if len(workloadMatches(sel.Service)) > 0 {
			add("A rule for a workload takes nothing on a host that has no agent, or no workload of just that name.")
		}
		for _, c := range s.Policy.Cautions() {
			if strings.Contains(" "+c.Message, " "+path+" ") {
				add("Mind %v.", c)
			}
		}
	case !groups[0].limited:
		notes = s.breachNotes(Selection{Service: sel.Service})
		// A flow is charged at both of its ends, and seems satisfied at the one that does not limit it.
		for _, g := range s.groups(Selection{Service: sel.Service}) {
			mayBeOtherEnd := g.host != sel.Host && (sel.Direction == nil || *sel.Direction != g.direction)
			if g.limited && mayBeOtherEnd && len(notes) < mostFindings {
				add("The other end may be what holds it back: on %s, %v is limited by the %v.", g.host.Name, g.direction, g.limit)
			}
		}
		if len(notes)+len(peerLimits) == 0 {
			add("Parley does not hold %s back here. If it is slow, look at its senders, or at the service to which its peers charge it.", path)
		}
	}
	notes = append(notes, peerLimits...)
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

// zeroMaxNotes names each max of 0 on the service's way. Traffic that such a max drops is not counted, so no finding shows it.
func (s *Site) zeroMaxNotes(sel Selection) (notes []string) {
	seen := map[document.Place]bool{}
	for _, at := range s.places(sel) {
		view, _ := at.in(s.Policy)
		if !view.Runs(sel.Service) {
			continue
		}
		for up := sel.Service; up != nil; up = up.Parent {
			for _, dir := range directions {
				statedAt := view.MaxAt(up, dir)
				if view.Share(up, dir).Max == 0 && sel.hasDirection(dir) && !seen[statedAt] {
					seen[statedAt] = true
					notes = append(notes, fmt.Sprintf("The %v max of %s is 0 on %v, which drops its traffic there. Raise it, at %v.", at.scope, up.Path, at, statedAt))
				}
			}
		}
	}
	return notes
}
