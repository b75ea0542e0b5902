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
	// A controller that is further behind compares what it heard at different times, and its grants come late.
	longestLag = 2 * wire.Heartbeat
)

// trust is what switches have shown of a host's agent, and of those that send to the host.
type trust struct {
	// excessSince holds since when the switches have seen more of a lane than there should be.
	excessSince map[lane.ID]time.Time
	checkedAt   time.Time

	distrustedUntil, feedbackIgnoredUntil time.Time
}

func (h *host) isDistrusted(now time.Time) bool {
	return h.report.Attached && now.Before(h.distrustedUntil)
}

// checkAgainstSwitch looks for an agent that sends more than it reports or is granted, and for senders that ignore its feedback.
func (h *host) checkAgainstSwitch(now time.Time, reported lane.List, seen Reading) {
	before := h.excessSince
	if now.Sub(h.checkedAt) > longestLag || now.Sub(seen.At) > longestLag {
		before = nil
	}
	h.excessSince = nil
	h.checkedAt = now
	noise := lane.Noise(h.Host)
	for _, sample := range seen.Usage {
		if sample.Rate <= noise || sample.Rate <= h.allowed(sample, reported).Add(noise) {
			continue
		}
		since := cmp.Or(before[sample.ID], now)
		if h.excessSince == nil {
			h.excessSince = map[lane.ID]time.Time{}
		}
		h.excessSince[sample.ID] = since
		hasReportedSince := h.report.At.Sub(since) > wire.Heartbeat
		if now.Sub(since) < contradictFor || !hasReportedSince {
			continue
		}
		if sample.Direction == policy.RX {
			h.feedbackIgnoredUntil = now.Add(distrustFor)
		} else {
			h.distrustedUntil = now.Add(distrustFor)
		}
	}
}

// allowed returns the most that a switch should see of a lane.
func (h *host) allowed(seen lane.Sample, reported lane.List) units.Rate {
	limit := cmp.Or(h.estimate(seen.ID).Limit, units.Unlimited)
	if seen.Direction == policy.RX {
		return limit.Scale(allowedExcess)
	}
	expected := min(reported.Get(seen.ID).Rate, limit)
	if seen.Hungry {
		return expected.Scale(allowedExcessIfDropping)
	}
	return expected.Scale(allowedExcess)
}
