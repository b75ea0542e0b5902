package site

import (
	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/internal/orders"
	"github.com/parley-sdn/parley/internal/waterfill"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// A feed is what one switch passes to an rx lane, from strangers or from the others.
type feed struct {
	at *topology.Switch
	id lane.ID
}

// police sets the meters of an rx lane on the switches next door.
func (s *Site) police(id lane.ID, limit units.Rate, exact, hasStrangers bool, nextDoor []*topology.Switch, plans map[*topology.Switch]*orders.Plan) {
	fromStrangers := id
	fromStrangers.Strangers = true
	var feeds []feed
	var heeding units.Rate
	for _, far := range nextDoor {
		if hasStrangers {
			feeds = append(feeds, feed{far, fromStrangers})
		}
		if exact {
			feeds = append(feeds, feed{far, id})
		} else { // they are only counted: a meter would outlast a controller, and undo their feedback
			heeding = heeding.Add(s.switches[far.DPID].Usage[id].Rate)
		}
	}
	// Senders that heed feedback get what strangers leave. So strangers leave them room to double, up to half.
	if heeding > 0 {
		limit = max(limit/2, min(limit.Scale(0.9), limit-heeding.Scale(2)))
	} else if !exact {
		limit = limit.Scale(0.99)
	}
	for i, part := range s.divide(limit, feeds) {
		plans[feeds[i].at].Limits[feeds[i].id] = part
	}
}

// divide shares a limit by what each feed carries. An idle one gets a little on top, to be noticed by.
func (s *Site) divide(limit units.Rate, feeds []feed) []units.Rate {
	claims, parts := make([]waterfill.Claim, len(feeds)), make([]units.Rate, len(feeds))
	var total, left units.Rate = 0, limit
	for i, f := range feeds {
		u := s.switches[f.at.DPID].Usage[f.id]
		if claims[i] = (waterfill.Claim{Demand: min(u.Rate.Scale(1.25), limit), Weight: 1}); u.Hungry {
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
