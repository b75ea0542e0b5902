package site

import (
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/solver/waterfill"
	"github.com/parley-sdn/parley/units"
)

// A feed is what one switch upstream passes to an rx lane, from unmanaged senders or from the others.
type feed struct {
	at    int // the switch's index
	id    lane.ID
	usage lane.Usage
	limit units.Rate
}

// meterLimits divides the limit of an rx lane among the meters of the switches upstream. Unless it must be
// exact, senders that heed feedback are only counted: their meter would outlast a controller, and undo the feedback.
func meterLimits(id lane.ID, limit units.Rate, isExact, hasUnmanaged bool, upstream []*switchState) (feeds []feed) {
	if !isExact && !hasUnmanaged {
		return nil
	}
	var heeding units.Rate
	for i, far := range upstream {
		feeds = append(feeds, feedsAt(i, far, id, isExact, hasUnmanaged)...)
		heeding = heeding.Add(far.counts.usage.Get(id).Rate)
	}
	if !isExact {
		limit = unmanagedPart(limit, heeding)
	}
	divideAmong(feeds, limit)
	return feeds
}

// feedsAt returns those of an rx lane that the switch with index i must meter.
func feedsAt(i int, far *switchState, id lane.ID, isExact, hasUnmanaged bool) (feeds []feed) {
	fromUnmanaged := id
	fromUnmanaged.FromUnmanaged = true
	if hasUnmanaged {
		feeds = append(feeds, feed{at: i, id: fromUnmanaged, usage: far.counts.usage.Get(fromUnmanaged)})
	}
	if isExact {
		feeds = append(feeds, feed{at: i, id: id, usage: far.counts.usage.Get(id)})
	}
	return feeds
}

// unmanagedPart returns how much of a limit unmanaged senders may have, given what the others send.
//
// Those that heed feedback are left room to grow, from a tenth of the limit up
// to half, which their receiver gives them if they want it. If there are none, a hundredth lets one start and be noticed.
func unmanagedPart(limit, heeding units.Rate) units.Rate {
	const mostBesideNone, mostBesideSome, growth = 0.99, 0.9, 1.25
	if heeding == 0 {
		return limit.Scale(mostBesideNone)
	}
	return max(limit/2, min(limit.Scale(mostBesideSome), limit-heeding.Scale(growth)))
}

// divideAmong shares a limit by what each feed carries.
func divideAmong(feeds []feed, limit units.Rate) {
	// A feed may grow by a quarter from one round to the next. Idle ones share a tenth of the limit on top, to be noticed by.
	const growth, idlePart = 1.25, 10
	claims, parts := make([]waterfill.Claim, len(feeds)), make([]units.Rate, len(feeds))
	var total units.Rate
	for i, f := range feeds {
		wanted := min(f.usage.Rate.Scale(growth), limit)
		if f.usage.Hungry {
			wanted = limit
		}
		claims[i] = waterfill.Claim{Demand: wanted, Weight: 1}
		parts[i] = wanted
		total = total.Add(wanted)
	}
	if total > limit {
		new(waterfill.Solver).Fill(limit, claims, parts)
	}
	count := units.Rate(len(feeds))
	spare := limit - min(total, limit)
	for i := range feeds {
		feeds[i].limit = max(parts[i]+spare/count, limit/(idlePart*count), lane.Trickle)
	}
}
