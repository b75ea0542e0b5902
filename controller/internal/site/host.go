package site

import (
	"cmp"
	"maps"
	"time"

	"github.com/parley-sdn/parley/internal/demand"
	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/internal/wire"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

const (
	// grace is how long a host may be without a working agent before its switch
	// takes over, so that a restart of either end does not reprogram the switch.
	grace = 2 * time.Second
	// doubtFor is how long a switch must contradict an agent to be believed.
	// The two measure at different moments, and differ after every change.
	doubtFor = 2 * time.Second
	// distrustFor is how long the switch then stands in for that agent.
	distrustFor = 30 * time.Second
)

type host struct {
	*topology.Host
	rack     *rack
	report   Report
	measured Report    // the last from a working agent
	shaped   time.Time // when it last had a working agent, or became known
	lanes    map[lane.ID]*demand.Estimate
	// doubts holds since when the switches have seen more of a lane than there should be.
	doubts map[lane.ID]time.Time
	// distrusted is until when the agent is not relied on, and defied until when its feedback is not.
	distrusted, defied time.Time
}

func newHost(now time.Time) *host {
	return &host{shaped: now, lanes: map[lane.ID]*demand.Estimate{}}
}

func (h *host) isShaping(now time.Time) bool {
	return h.report.Attached && h.report.Shaping && now.Sub(h.report.At) < wire.Patience
}

func (h *host) isUnshaped(now time.Time) bool {
	return now.Sub(h.shaped) >= grace || h.isDistrusted(now)
}

func (h *host) isDistrusted(now time.Time) bool { return h.report.Attached && now.Before(h.distrusted) }

// observe updates the host's lanes from its agent and from what its switch saw
// of it. Either is enough. seen.At is zero if there is no switch to ask.
func (h *host) observe(now time.Time, seen Reading, learning bool) {
	at, usage := seen.At, seen.Usage
	shaping := h.isShaping(now)
	// An agent that is restarting has left its limits in force.
	if age := now.Sub(h.measured.At); shaping || age < wire.Heartbeat+grace || seen.At.IsZero() && age < wire.Patience {
		at, usage = h.measured.At, h.measured.Usage
	}
	if shaping {
		h.shaped = now
		h.doubt(now, seen.Usage)
	}
	if h.isDistrusted(now) && !seen.At.IsZero() {
		at, usage = seen.At, overrule(usage, seen.Usage)
	}
	for id := range h.lanes {
		if _, active := usage[id]; !active {
			delete(h.lanes, id)
		}
	}
	for id, u := range usage {
		// A receiver does not see what a switch has dropped on the way.
		u.Hungry = u.Hungry || id.Direction == policy.RX && seen.Usage[id].Hungry
		e := h.lane(id)
		if learning { // it is not new, and so not growing
			e.Usage, e.Limit = u, cmp.Or(h.report.Found[id], e.Limit)
			if !shaping {
				e.Limit = cmp.Or(seen.Limits[id], e.Limit)
			}
		}
		e.Observe(at, u)
	}
}

// overrule takes the switches' word for the lanes that they see.
func overrule(reported, seen map[lane.ID]lane.Usage) map[lane.ID]lane.Usage {
	usage := make(map[lane.ID]lane.Usage, len(reported))
	maps.Copy(usage, reported)
	for id, u := range seen {
		usage[id] = lane.Usage{Rate: u.Rate, Hungry: u.Hungry || reported[id].Hungry}
	}
	return usage
}

// doubt looks for an agent that sends more than it reports or is granted, and for senders that ignore its feedback.
func (h *host) doubt(now time.Time, seen map[lane.ID]lane.Usage) {
	before := h.doubts
	h.doubts = nil
	for id, u := range seen {
		limit := units.Unlimited
		if e := h.lanes[id]; e != nil && e.Limit > 0 {
			limit = e.Limit
		}
		expected, margin, verdict := min(h.report.Usage[id].Rate, limit), 1.25, &h.distrusted
		if id.Direction == policy.RX {
			expected, verdict = limit, &h.defied
		} else if u.Hungry { // its meter drops, so little more than its limit shows
			margin = 1.05
		}
		if u.Rate <= expected.Scale(margin).Add(lane.Noise(h.Host)) {
			continue
		}
		if h.doubts == nil {
			h.doubts = map[lane.ID]time.Time{}
		}
		if h.doubts[id] = cmp.Or(before[id], now); now.Sub(h.doubts[id]) >= doubtFor {
			*verdict = now.Add(distrustFor)
		}
	}
}

func (h *host) lane(id lane.ID) *demand.Estimate {
	if h.lanes[id] == nil {
		h.lanes[id] = new(demand.Estimate)
	}
	return h.lanes[id]
}
