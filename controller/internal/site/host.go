package site

import (
	"cmp"
	"slices"
	"sort"
	"time"

	"github.com/parley-sdn/parley/internal/loop/demand"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

const (
	// grace is how long a host may be without a working agent before its switch
	// takes over, so that a restart of either end does not reprogram the switch.
	grace = 2 * time.Second
	// arrivalsPerSecond lengthens that when thousands of agents have to attach at once.
	arrivalsPerSecond = 500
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
	measured Report     // the last from a working agent
	shaped   time.Time  // when it last had a working agent, or should first have had one
	lanes    []followed // in the order of lane.Compare
	usageAt  time.Time  // when their usage was measured
	// doubts holds since when the switches have seen more of a lane than there should be.
	doubts  map[lane.ID]time.Time
	checked time.Time
	// distrusted is until when the agent is not relied on, and defied until when its feedback is not.
	distrusted, defied time.Time
}

type followed struct {
	id lane.ID
	demand.Estimate
}

func (h *host) isShaping(now time.Time) bool {
	return h.report.Attached && h.report.Shaping && now.Sub(h.report.At) < wire.Patience
}

func (h *host) isUnshaped(now time.Time) bool {
	return now.Sub(h.shaped) >= grace || h.isDistrusted(now)
}

func (h *host) isDistrusted(now time.Time) bool { return h.report.Attached && now.Before(h.distrusted) }

// observe updates the host's lanes from what its agent has measured and from what its switch saw
// of it. Either is enough. seen.At is zero if there is no switch to ask.
func (h *host) observe(now time.Time, reported lane.List, seen Reading, learning bool) {
	at, usage := seen.At, seen.Usage
	shaping := h.isShaping(now)
	learning = learning || now.Before(h.shaped) // its agent may still be on its way
	// An agent that is restarting has left its limits in force.
	if age := now.Sub(h.measured.At); shaping || age < wire.Heartbeat+grace || seen.At.IsZero() && age < wire.Patience {
		at, usage = h.measured.At, reported
	}
	if shaping {
		h.shaped = now
		h.doubt(now, reported, seen)
	}
	if h.isDistrusted(now) && !seen.At.IsZero() {
		at, usage = seen.At, overrule(usage, seen.Usage)
	}
	h.follow(usage)
	h.usageAt = at
	for i, sample := range usage {
		id, u, e := sample.ID, sample.Usage, &h.lanes[i]
		// A receiver does not see what a switch has dropped on the way.
		u.Hungry = u.Hungry || id.Direction == policy.RX && seen.Usage.Get(id).Hungry
		if learning { // it is not new, and so not growing
			e.Usage, e.Limit = u, cmp.Or(h.report.Found[id], e.Limit)
			if !shaping {
				e.Limit = cmp.Or(seen.Limits[id], e.Limit)
			}
		}
		e.Observe(at, u)
	}
}

// follow makes the host's lanes parallel to a list. Those that stay keep their estimates.
func (h *host) follow(active lane.List) {
	if slices.EqualFunc(h.lanes, active, func(f followed, s lane.Sample) bool { return f.id == s.ID }) {
		return
	}
	lanes := make([]followed, len(active))
	for i, s := range active {
		lanes[i] = followed{s.ID, h.estimate(s.ID)}
	}
	h.lanes = lanes
}

func (h *host) estimate(id lane.ID) demand.Estimate {
	if i, found := sort.Find(len(h.lanes), func(i int) int { return lane.Compare(id, h.lanes[i].id) }); found {
		return h.lanes[i].Estimate
	}
	return demand.Estimate{}
}

// overrule takes the switches' word for the rates that they see.
func overrule(reported, seen lane.List) lane.List {
	samples := slices.Concat(reported, seen)
	for i, s := range reported {
		if seen.Get(s.ID) != (lane.Usage{}) {
			samples[i].Rate = 0
		}
	}
	return lane.Sum(samples)
}

// doubt looks for an agent that sends more than it reports or is granted, and for senders that ignore its feedback.
func (h *host) doubt(now time.Time, reported lane.List, seen Reading) {
	before, noise := h.doubts, lane.Noise(h.Host)
	// A controller that is behind compares what it heard at different times, and its grants come late.
	if late := 2 * wire.Heartbeat; now.Sub(h.checked) > late || now.Sub(seen.At) > late {
		before = nil
	}
	h.doubts, h.checked = nil, now
	for _, u := range seen.Usage {
		if u.Rate <= noise {
			continue
		}
		id, limit := u.ID, cmp.Or(h.estimate(u.ID).Limit, units.Unlimited)
		expected, margin, verdict := min(reported.Get(id).Rate, limit), 1.25, &h.distrusted
		if id.Direction == policy.RX {
			expected, verdict = limit, &h.defied
		} else if u.Hungry { // its meter drops, so little more than its limit shows
			margin = 1.05
		}
		if u.Rate <= expected.Scale(margin).Add(noise) {
			continue
		}
		if h.doubts == nil {
			h.doubts = map[lane.ID]time.Time{}
		}
		h.doubts[id] = cmp.Or(before[id], now)
		if now.Sub(h.doubts[id]) >= doubtFor && h.report.At.Sub(h.doubts[id]) > wire.Heartbeat { // it has had its say
			*verdict = now.Add(distrustFor)
		}
	}
}
