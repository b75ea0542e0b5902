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

// checkAgainstSwitch looks for an agent that sends more than it reports or is granted, and for senders that ignore its feedback.
func (h *host) checkAgainstSwitch(now time.Time, reported lane.List, seen Reading) {
	before := h.excesses
	if now.Sub(h.checkedAt) > longestLag || now.Sub(seen.At) > longestLag {
		before = nil
	}
	h.excesses = nil
	h.checkedAt = now
	noise := lane.Noise(h.Host)
	for _, sample := range seen.Usage {
		if sample.Direction == policy.RX && sample.Hungry && now.Before(h.floodedUntil) && h.unlistedRate(sample.Service) > 0 {
			h.floodedUntil = now.Add(distrustFor) // the meter hides the flood from now on
		}
		if sample.Rate <= noise {
			continue
		}
		allowed := h.allowed(sample, reported).Add(noise)
		if sample.Rate <= allowed {
			continue
		}
		// A switch's average lags behind a limit that keeps falling. So the time starts anew if an earlier limit explains it.
		e, hasLasted := before[sample.ID]
		if !hasLasted || sample.Rate <= e.allowed {
			e = excess{now, allowed}
		}
		if h.excesses == nil {
			h.excesses = map[lane.ID]excess{}
		}
		h.excesses[sample.ID] = e
		since := e.since
		hasReportedSince := h.report.At.Sub(since) > wire.Heartbeat
		if now.Sub(since) < contradictFor || !hasReportedSince {
			continue
		}
		// Senders from outside are blamed if they can explain most of the excess. The agent counts them
		// by service, but they all come from beyond the rack, so they are all in the lane that a switch upstream sees.
		isFromOutside := h.unlistedRate(sample.Service) >= (sample.Rate-h.estimate(sample.ID).Limit)/2
		switch {
		case sample.Direction == policy.TX:
			h.distrustedUntil = now.Add(distrustFor)
		case isFromOutside && !now.Before(h.floodedUntil):
			h.floodedUntil = now.Add(distrustFor)
			h.excesses[sample.ID] = excess{now, allowed} // that gets its own time to work
		default:
			h.feedbackIgnoredUntil = now.Add(distrustFor)
		}
	}
}

// unlistedRate returns what arrives for a service from addresses that no topology lists, by the agent's word.
func (h *host) unlistedRate(service string) units.Rate {
	for _, u := range h.report.Health.Unlisted {
		if u.Service == service {
			return u.Rate
		}
	}
	return 0
}

// allowed returns the most that a switch should see of a lane.
func (h *host) allowed(seen lane.Sample, reported lane.List) units.Rate {
	expected := cmp.Or(h.estimate(seen.ID).Limit, units.Unlimited)
	if seen.Direction == policy.TX {
		expected = min(reported.Get(seen.ID).Rate, expected)
	}
	if seen.Hungry {
		return expected.Scale(allowedExcessIfDropping)
	}
	return expected.Scale(allowedExcess)
}
