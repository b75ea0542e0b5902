package promise

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/parley-sdn/parley/internal/report/endpoint"
	"github.com/parley-sdn/parley/internal/report/insight"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

const (
	// wellUnder is the part of a guarantee below which it counts as missed.
	wellUnder = 0.75
	// nearlyFull is the part of its line rate from which a link counts as full.
	nearlyFull = 0.95
	// aboveCapacity is the multiple of what Parley hands out from which a full link counts as overloaded.
	aboveCapacity = 1.03
	// A link that carries this much of its stated rate is faster than stated, and may be far from full.
	fasterThanStated = 1.15
)

// underGuarantees returns the services that want their guarantee on some link and get well under it.
//
// One that is held back all the time plainly wants it. On an overloaded link, so may any that has traffic:
// loss slows TCP before any limit of Parley's presses on it, and it then looks modest.
func (r *Round) underGuarantees(now time.Time, wasActive func(insight.Promise) bool) (found []suspicion) {
	check := func(host *topology.Host, from, to int) {
		for _, direction := range [...]policy.Direction{policy.TX, policy.RX} {
			if !r.hasGuarantees(host, direction) {
				continue
			}
			l := &link{Round: r, host: host, direction: direction, from: from, to: to}
			l.measure(now)
			if !l.overloadedAt.IsZero() || !l.shortAt.IsZero() {
				found = append(found, l.starved(wasActive)...)
			}
		}
	}
	check(nil, 0, len(r.Demands))
	// Each host's lanes are next to each other.
	for from, to := 0, 0; from < len(r.Demands); from = to {
		host := r.Demands[from].Host
		for to < len(r.Demands) && r.Demands[to].Host == host {
			to++
		}
		check(host, from, to)
	}
	return found
}

// hasGuarantees reports whether any service has a guarantee on a host's link, or on the rack's if host is nil.
func (r *Round) hasGuarantees(host *topology.Host, direction policy.Direction) bool {
	if host != nil {
		return r.Policy.OnHost(host).Guaranteed(direction) > 0
	}
	return r.viewOn(nil).Guaranteed(direction) > 0 || r.Policy.OnFabric().Guaranteed(direction) > 0
}

// A claim sums up the lanes of a service on a link, and those of its children.
type claim struct {
	usage units.Rate
	// allowed is what other limits leave them. A lane that is not limited could have any rate.
	allowed units.Rate
	// allocation is what they have been given for what they seem to want.
	allocation units.Rate
	isShort    bool
}

func (l *link) claims() map[*policy.Service]claim {
	claims := map[*policy.Service]claim{}
	for i := range l.lanes {
		a, allowed := l.Allocations[i], units.Unlimited
		if a.Limited {
			allowed = a.Rate
		}
		for s := l.Demands[i].Service; s != nil; s = s.Parent {
			c := claims[s]
			c.usage = c.usage.Add(l.Usage[i])
			c.allowed = c.allowed.Add(allowed)
			c.allocation = c.allocation.Add(a.Rate)
			c.isShort = c.isShort || l.isShort(i)
			claims[s] = c
		}
	}
	return claims
}

// guarantee returns a service's guarantee on the link. Of a guarantee on the fabric, each rack is sure of an equal part.
func (l *link) guarantee(s *policy.Service) units.Rate {
	guarantee := l.view().Share(s, l.direction).Guarantee
	if l.host == nil {
		racks := units.Rate(len(l.Policy.Topology.Racks))
		guarantee = max(guarantee, l.Policy.OnFabric().Share(s, l.direction).Guarantee/racks)
	}
	return min(guarantee, l.capacity)
}

// starved returns the services that miss their guarantee. It leaves out their ancestors, which would only repeat the news.
func (l *link) starved(wasActive func(insight.Promise) bool) (found []suspicion) {
	claims := l.claims()
	hasStarvedChild := map[*policy.Service]bool{}
	for _, s := range slices.Backward(l.view().Services) { // children come before their parents
		if hasStarvedChild[s] {
			hasStarvedChild[s.Parent] = true
			continue
		}
		p := insight.Promise{Kind: insight.UnderGuarantee, Service: s.Path, Direction: l.direction}
		if l.host != nil {
			p.Host = l.host.Name
		}
		c, isActive := claims[s]
		guarantee := l.guarantee(s)
		var due units.Rate
		switch isOverloaded := !l.overloadedAt.IsZero(); {
		case isOverloaded && isActive:
			due = min(guarantee, c.allowed)
		case isOverloaded && wasActive(p):
			due = guarantee
		case c.isShort:
			due = min(guarantee, c.allocation)
		}
		if c.usage >= due.Scale(wellUnder) {
			continue
		}
		hasStarvedChild[s.Parent] = true
		found = append(found, suspicion{
			episodeKey: episodeKey{Promise: p},
			rate:       c.usage,
			promised:   due,
			measuredAt: cmp.Or(l.overloadedAt, l.shortAt),
			lasts:      underFor,
			isActive:   isActive,
			describe:   func() string { return l.describe(s, c.usage, guarantee) },
		})
	}
	return found
}

// describe words a missed guarantee. On an overloaded link, it names the heaviest lane of another service as the likely cause.
func (l *link) describe(s *policy.Service, usage, guarantee units.Rate) string {
	text := fmt.Sprintf("%s %s %v of its guaranteed %v", s.Path, verbs[l.direction], endpoint.Rough(usage), endpoint.Rough(guarantee))
	if l.overloadedAt.IsZero() {
		return text + ", and wants more, though no limit holds it there; look for loss or ECN marks on its path, and for a link that is slower than the topology says"
	}
	text += fmt.Sprintf(", while %s carries %v, of which Parley hands out %v", l.name(), endpoint.Rough(l.load), endpoint.Rough(l.capacity))

	heaviest := -1
	var counted units.Rate
	for i := range l.lanes {
		counted = counted.Add(l.carried(i))
		if !l.Demands[i].Service.IsWithin(s) && (heaviest < 0 || l.carried(i) > l.carried(heaviest)) {
			heaviest = i
		}
	}
	if heaviest < 0 || counted < l.load/2 {
		return text + "; most of that is counted at no host, so look at the switch for traffic to an address that none has"
	}
	d, taken := l.Demands[heaviest], l.carried(heaviest)
	return fmt.Sprintf("%s; %s %s %v on %s, and %s", text, d.Service.Path, verbs[l.direction], endpoint.Rough(taken), d.Host.Name, l.whyNotHeld(heaviest, taken))
}
