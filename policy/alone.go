package policy

import (
	"slices"
	"time"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/topology"
)

// LoadAlone is Load for a host that runs with no controller. It refuses all that Load does, and
// guarantees that do not fit this host. Its Topology is that of topology.Only.
//
// It leaves out the reservations that have expired by now, the rack and fabric shares, and what
// is for other hosts. The Cautions tell of each.
func LoadAlone(docs []document.Document, m topology.Machine, now time.Time) (*Policy, error) {
	p := new(Policy)
	docs = p.withoutExpired(docs, now)
	site, err := Load(docs)
	if err != nil {
		return nil, err
	}
	p.Topology, err = site.Topology.Only(m)
	if err != nil {
		return nil, err
	}

	var problems strict.Problems
	p.selectors = p.readServices(document.OfKind(docs, document.Policy), &problems)
	dropped := p.keepMachineShares()
	p.resolve(&problems)
	if err := problems.Err(); err != nil {
		return nil, err
	}
	p.noteDroppedShares(dropped, p.Topology.Host(m.Name))
	switch stated := site.Topology; {
	case len(stated.Racks) == 0:
		p.noteOtherPlaces(m.Name)
	case stated.Host(m.Name) == nil && m.Rack == "":
		p.leftOut.Add(document.OfKind(docs, document.Topology)[0].Start,
			"no topology lists this host, %s, so it has the rate %v and is in no rack; if it is listed under another name, give that as --name", m.Name, m.Rate)
	}
	return p, nil
}

// withoutExpired comes before admission, since a later document may have taken an expired one's guarantee.
func (p *Policy) withoutExpired(docs []document.Document, now time.Time) (current []document.Document) {
	for _, doc := range docs {
		var ignored strict.Problems // Load reports them
		field := strict.Parse(doc.Text, doc.Start, &ignored).AnyFields().Get("expires")
		expires, isReservation := strict.Scalar(field, parseExpiry)
		if doc.Kind == document.Policy && isReservation && !expires.After(now) {
			p.leftOut.Add(field.Place(), "%s expired at %s, and is left out; you can delete it", doc.ID, expires.Format(time.RFC3339))
			continue
		}
		current = append(current, doc)
	}
	return current
}

// keepMachineShares drops all other shares, and returns the services that had any.
func (p *Policy) keepMachineShares() (dropped []*Service) {
	for _, s := range p.Services {
		hadOthers := s.terms.keepOnly(Machine)
		for i := range s.overrides {
			overrodeOthers := s.overrides[i].terms.keepOnly(Machine)
			hadOthers = hadOthers || overrodeOthers && !s.overrides[i].hosts.isEmpty()
		}
		if hadOthers {
			dropped = append(dropped, s)
		}
	}
	return dropped
}

// keepOnly clears the terms of the other scopes, and reports whether there were any.
func (t *scopedTerms) keepOnly(scope Scope) bool {
	var kept scopedTerms
	kept[scope] = t[scope]
	hadOthers := kept != *t
	*t = kept
	return hadOthers
}

func (sel *selector) isEmpty() bool { return len(sel.hosts)+len(sel.racks) == 0 }

func (p *Policy) noteDroppedShares(dropped []*Service, host *topology.Host) {
	dropped = slices.DeleteFunc(dropped, func(s *Service) bool { return !p.OnHost(host).Runs(s) })
	var paths []string
	for _, s := range dropped {
		paths = append(paths, s.Path)
	}
	if len(dropped) > 0 {
		p.leftOut.Add(dropped[0].at, "the rack and fabric shares of %s are not enforced, since those need a controller; on one host, state them under \"machine\"", strict.Abridge(paths))
	}
}

// noteOtherPlaces tells of the "hosts" lists that leave this host out. With no topology, nothing shows whether they were meant to.
func (p *Policy) noteOtherPlaces(host string) {
	var others []*selector
	var places []string
	for _, sel := range p.selectors {
		if sel.isEmpty() {
			others = append(others, sel)
			places = append(places, sel.at.String())
		}
	}
	if len(others) > 0 {
		p.leftOut.Add(others[0].at, "this host, %s, is not among the \"hosts\" at %s, so what they are for does not hold here; if it is one of them, say so with --name or --rack",
			host, strict.Abridge(slices.Compact(places)))
	}
}
