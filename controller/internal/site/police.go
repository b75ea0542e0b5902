package site

import (
	"cmp"
	"slices"
	"time"

	"github.com/parley-sdn/parley/controller/internal/peerpb"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/solver/waterfill"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// A feed is what one switch passes to an rx lane, from strangers or from the others.
type feed struct {
	at  *switchState
	ask *peerpb.Ask
	id  lane.ID
}

// asks returns what a rack needs of the switches next door, which police what it receives.
func (s *Site) asks(now time.Time, r *rack) []*peerpb.Ask {
	nextDoor, policed, hasStrangers := s.nextDoor(now, r), map[string]bool{}, len(s.planner.strangers) > 0
	asks := make([]*peerpb.Ask, len(nextDoor))
	for i, far := range nextDoor {
		asks[i] = &peerpb.Ask{Dpid: far.DPID}
	}
	// With no feedback to rely on, all that a host receives is metered exactly.
	exact := func(host string) bool { return r.outcome.Unshaped[host] || now.Before(s.hosts[host].defied) }
	for id, limit := range r.outcome.Limits {
		if id.Direction == policy.RX && !id.InRack {
			policed[id.Host] = true
			police(id, limit, exact(id.Host), hasStrangers, nextDoor, asks)
		}
	}
	var receivers, exactly []string
	for _, h := range r.Hosts {
		if policed[h.Name] || hasStrangers && (exact(h.Name) || s.needsCaps(h)) { // any other's agent tells when it needs a limit
			receivers = append(receivers, h.Name)
			if exact(h.Name) {
				exactly = append(exactly, h.Name)
			}
		}
	}
	for _, ask := range asks {
		ask.Receivers, ask.Exact = receivers, exactly
		slices.SortStableFunc(ask.Limits, func(a, b *peerpb.Lane) int {
			return cmp.Or(cmp.Compare(a.GetHost(), b.GetHost()), cmp.Compare(a.GetService(), b.GetService()))
		})
	}
	return slices.DeleteFunc(asks, func(*peerpb.Ask) bool { return len(receivers) == 0 })
}

// needsCaps reports whether the switches next door keep a host's static rx caps, even while it has no live limit.
// An agent counts nothing of what a cap of 0 drops. Other caps matter just if all controllers fail, and are left
// out where a spine could not hold the flows of all hosts.
func (s *Site) needsCaps(h *topology.Host) bool {
	const mostHosts = 1000
	return slices.ContainsFunc(s.policy.OnHost(h).Services, func(service *policy.Service) bool {
		ceiling := s.policy.Ceiling(h, service, policy.RX, false)
		return ceiling == 0 || ceiling < h.Rate && len(s.hosts) <= mostHosts
	})
}

// police sets the meters of an rx lane on the switches next door.
func police(id lane.ID, limit units.Rate, exact, hasStrangers bool, nextDoor []*switchState, asks []*peerpb.Ask) {
	if !exact && !hasStrangers {
		return
	}
	fromStrangers := id
	fromStrangers.Strangers = true
	var feeds []feed
	var heeding units.Rate
	for i, far := range nextDoor {
		if hasStrangers {
			feeds = append(feeds, feed{far, asks[i], fromStrangers})
		}
		if exact {
			feeds = append(feeds, feed{far, asks[i], id})
		} else { // they are only counted: a meter would outlast a controller, and undo their feedback
			heeding = heeding.Add(far.counts.usage.Get(id).Rate)
		}
	}
	// Senders that heed feedback get what strangers leave. So strangers leave them room to double, up to half.
	if heeding > 0 {
		limit = max(limit/2, min(limit.Scale(0.9), limit-heeding.Scale(2)))
	} else if !exact {
		limit = limit.Scale(0.99)
	}
	for i, part := range divide(limit, feeds) {
		feeds[i].ask.Limits = append(feeds[i].ask.Limits, fromLane(feeds[i].id, lane.Usage{Rate: part}))
	}
}

// divide shares a limit by what each feed carries. An idle one gets a little on top, to be noticed by.
func divide(limit units.Rate, feeds []feed) []units.Rate {
	claims, parts := make([]waterfill.Claim, len(feeds)), make([]units.Rate, len(feeds))
	var total, left units.Rate = 0, limit
	for i, f := range feeds {
		u := f.at.counts.usage.Get(f.id)
		claims[i] = (waterfill.Claim{Demand: min(u.Rate.Scale(1.25), limit), Weight: 1})
		if u.Hungry {
			claims[i].Demand = limit
		}
		parts[i], total = claims[i].Demand, total.Add(claims[i].Demand)
	}
	if total > limit {
		new(waterfill.Solver).Fill(limit, claims, parts)
	}
	left -= min(total, limit)
	for i := range parts {
		parts[i] = max(parts[i]+left/units.Rate(len(parts)), limit/units.Rate(10*len(parts)), lane.Trickle)
	}
	return parts
}
