package site

import (
	"time"

	"github.com/parley-sdn/parley/internal/demand"
	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/internal/wire"
	"github.com/parley-sdn/parley/topology"
)

const (
	// grace is how long a host may be without a working agent before its switch
	// takes over, so that a restart of either end does not reprogram the switch.
	grace = 2 * time.Second
	// doubtFor is how long a switch must contradict an agent to be believed.
	// The two measure at different moments, and differ after every change.
	doubtFor = 2 * time.Second
)

type host struct {
	*topology.Host
	report   Report
	measured Report    // the last from a working agent
	shaped   time.Time // when it last had a working agent, or became known
	lanes    map[lane.ID]*demand.Estimate
	doubts   map[lane.ID]time.Time // since when the switch has seen more than the agent reports
}

func newHost(now time.Time) *host {
	return &host{shaped: now, lanes: map[lane.ID]*demand.Estimate{}}
}

func (h *host) isShaping(now time.Time) bool {
	return h.report.Attached && h.report.Shaping && now.Sub(h.report.At) < wire.Patience
}

func (h *host) isUnshaped(now time.Time) bool { return now.Sub(h.shaped) >= grace }

func (h *host) underReports(now time.Time) bool {
	for _, since := range h.doubts {
		if now.Sub(since) >= doubtFor {
			return true
		}
	}
	return false
}

// observe updates the host's lanes from its agent and from what its switch saw
// of it. Either is enough. seen.At is zero if there is no switch to ask.
func (h *host) observe(now time.Time, seen Reading) {
	at, usage := seen.At, seen.Usage
	shaping := h.isShaping(now)
	// An agent that is restarting has left its limits in force.
	if age := now.Sub(h.measured.At); shaping || age < wire.Heartbeat+grace || seen.At.IsZero() && age < wire.Patience {
		at, usage = h.measured.At, h.measured.Usage
	}
	before := h.doubts
	h.doubts = nil
	if shaping {
		h.shaped = now
		h.doubt(now, before, seen.Usage)
	}
	overruled := func(id lane.ID) bool {
		since, doubted := h.doubts[id]
		return doubted && now.Sub(since) >= doubtFor
	}

	for id := range h.lanes {
		if _, active := usage[id]; !active && !overruled(id) {
			delete(h.lanes, id)
		}
	}
	for id, u := range usage {
		if !overruled(id) {
			h.lane(id).Observe(at, u)
		}
	}
	for id := range h.doubts {
		if overruled(id) {
			h.lane(id).Observe(seen.At, lane.Usage{Rate: seen.Usage[id].Rate, Hungry: seen.Usage[id].Hungry || usage[id].Hungry})
		}
	}
}

func (h *host) doubt(now time.Time, before map[lane.ID]time.Time, seen map[lane.ID]lane.Usage) {
	for id, u := range seen {
		if u.Rate <= h.report.Usage[id].Rate.Scale(1.25).Add(lane.Noise(h.Host)) {
			continue
		}
		if h.doubts == nil {
			h.doubts = map[lane.ID]time.Time{}
		}
		if h.doubts[id] = before[id]; before[id].IsZero() {
			h.doubts[id] = now
		}
	}
}

func (h *host) lane(id lane.ID) *demand.Estimate {
	if h.lanes[id] == nil {
		h.lanes[id] = new(demand.Estimate)
	}
	return h.lanes[id]
}
