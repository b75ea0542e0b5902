package site

import (
	"cmp"
	"time"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

const (
	// contradictFor is how long a switch must contradict an agent to be believed.
	// The two measure at different moments, and differ after every change.
	contradictFor = 2 * time.Second
	// distrustFor is how long the switch then stands in for that agent.
	distrustFor = 30 * time.Second
	// A switch may see this multiple of what an agent reports or is granted.
	allowedExcess = 1.25
	// Behind a meter that drops, little more than the limit can show.
	allowedExcessIfDropping = 1.05
	// No host is checked while the controller's loop lags by more than this. It would compare
	// what it heard at different times, and its grants would come late.
	longestLag = 2 * wire.Heartbeat
)

// trust is what switches have shown of a host's agent, and of those that send to the host.
type trust struct {
	excesses  map[lane.ID]excess
	checkedAt time.Time

	distrustedUntil time.Time
	excessSenders
}

// An excess is a time in which the switches have seen more of a lane than there should be.
type excess struct {
	since   time.Time
	allowed units.Rate // at that time
}

// excessSenders tells until when the switches upstream hold back senders that a host cannot slow.
type excessSenders struct {
	// floodedUntil is for those that no topology lists. The site's own hosts are then metered apart from them.
	floodedUntil time.Time
	// feedbackIgnoredUntil is for any others. All that the host receives is then metered exactly.
	feedbackIgnoredUntil time.Time
}

func (h *host) isDistrusted(now time.Time) bool {
	return h.report.Attached && now.Before(h.distrustedUntil)
}

// switchCounts is what the switches have counted of one host. Its At is zero if there is no switch to ask.
type switchCounts struct {
	Reading
	// fromManaged is what arrives for the host from senders that should heed its feedback. It is 0 unless the host mayDisagree with them.
	fromManaged units.Rate
}

// A comparison holds an agent's report against the switches' counts, in one round.
type comparison struct {
	*host
	now    time.Time
	before map[lane.ID]excess // those of the last round
}

// checkAgainstSwitch looks for an agent that sends more than it reports or is granted, and for senders that ignore its feedback.
func (h *host) checkAgainstSwitch(now time.Time, reported lane.List, seen switchCounts) {
	c := comparison{host: h, now: now, before: h.excesses}
	if now.Sub(h.checkedAt) > longestLag || now.Sub(seen.At) > longestLag {
		c.before = nil
	}
	h.excesses = nil
	h.checkedAt = now
	for _, sample := range seen.Usage {
		isDropping := sample.Hungry || sample.Service == lane.Unattributed && len(h.overrunUntil) > 0
		if sample.Direction == policy.RX && isDropping && now.Before(h.floodedUntil) && h.unlistedRate(sample.Service) > 0 {
			h.floodedUntil = now.Add(distrustFor) // the meter hides the flood from now on
		}
	}
	if h.hasComparableLanes(now) {
		c.checkLanes(reported, seen.Usage)
	}
	if h.mayDisagree(now) {
		c.checkTotals(reported, seen)
	}
}

func (c comparison) checkLanes(reported, seen lane.List) {
	noise := lane.Noise(c.Host)
	for _, sample := range seen {
		if sample.Rate <= noise || sample.Service == lane.Unattributed {
			continue
		}
		expected := cmp.Or(c.estimate(sample.ID).Limit, units.Unlimited)
		if sample.Direction == policy.TX {
			expected = min(reported.Get(sample.ID).Rate, expected)
		}
		if c.keepsExceeding(sample, expected) {
			c.blame(sample, expected)
		}
	}
}

// checkTotals compares all that a host sends, and all that it receives. The totals go by the names of its pools.
func (c comparison) checkTotals(reported lane.List, seen switchCounts) {
	for _, s := range [...]side{txCrossRack, txInRack} {
		sent := lane.Sample{ID: lane.ID{Host: c.Name, Service: lane.Unattributed, InRack: s.inRack}}
		sent.Rate = s.total(seen.Usage)
		sent.Hungry = seen.Usage.Get(sent.ID).Hungry
		if expected := c.expectedTotal(s, reported); c.keepsExceeding(sent, expected) {
			c.blame(sent, expected)
		}
	}
	if !c.isPooled {
		return
	}
	expected := c.expectedTotal(arriving, reported)
	fromManaged := lane.Sample{ID: c.rxPool(), Usage: lane.Usage{Rate: seen.fromManaged}}
	if c.keepsExceeding(fromManaged, expected) {
		c.blame(fromManaged, expected)
	}
	// This finds a flood for a service with a max of 0, of which the agent reports nothing.
	fromAll := lane.Sample{ID: c.rxPool(), Usage: lane.Usage{Rate: arriving.total(seen.Usage)}}
	fromAll.FromUnmanaged = true
	if c.keepsExceeding(fromAll, expected) {
		c.noteOverrun(c.now, lane.Unattributed)
	}
}

// keepsExceeding notes whether the switches see well more of a lane than expected, and reports whether that has lasted long enough to act on.
func (c comparison) keepsExceeding(seen lane.Sample, expected units.Rate) bool {
	allowed := c.allowed(seen, expected)
	if seen.Rate <= allowed {
		return false
	}
	// A switch's average lags behind a limit that keeps falling. So the time starts anew if an earlier limit explains it.
	e, hasLasted := c.before[seen.ID]
	if !hasLasted || seen.Rate <= e.allowed {
		e = excess{c.now, allowed}
	}
	if c.excesses == nil {
		c.excesses = map[lane.ID]excess{}
	}
	c.excesses[seen.ID] = e
	hasReportedSince := c.report.At.Sub(e.since) > wire.Heartbeat
	return c.now.Sub(e.since) >= contradictFor && hasReportedSince
}

// blame acts on an excess that has lasted.
func (c comparison) blame(seen lane.Sample, expected units.Rate) {
	// Senders from outside are blamed if they can explain most of the excess. The agent counts them
	// by service, but they all come from beyond the rack, so they are all in the lane that a switch upstream sees.
	isFromOutside := c.unlistedRate(seen.Service) >= (seen.Rate-expected)/2
	switch {
	case seen.Direction == policy.TX:
		c.distrustedUntil = c.now.Add(distrustFor)
	case isFromOutside && !c.now.Before(c.floodedUntil):
		c.floodedUntil = c.now.Add(distrustFor)
		c.excesses[seen.ID] = excess{c.now, c.allowed(seen, expected)} // that gets its own time to work
	default:
		c.feedbackIgnoredUntil = c.now.Add(distrustFor)
	}
}

// unlistedRate returns what arrives for a service from addresses that no topology lists, by the agent's word. The pool stands for all services.
func (h *host) unlistedRate(service string) (sum units.Rate) {
	for _, u := range h.report.Health.Unlisted {
		if u.Service == service || service == lane.Unattributed {
			sum = sum.Add(u.Rate)
		}
	}
	return sum
}

// allowed returns the most that a switch should see of a lane.
func (h *host) allowed(seen lane.Sample, expected units.Rate) units.Rate {
	factor := allowedExcess
	if seen.Hungry {
		factor = allowedExcessIfDropping
	}
	return expected.Scale(factor).Add(lane.Noise(h.Host))
}
