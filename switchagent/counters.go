package switchagent

import (
	"time"

	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/switchagent/internal/pipeline"
	"github.com/parley-sdn/parley/units"
)

// counters turns a switch's counters into the usage of each lane.
type counters struct {
	meters, spare map[uint32]openflow.MeterStats // as last read, and the map for next time
	lanes         map[lane.ID]*tally             // the active ones
	sampled       time.Time
}

// A tally is what a lane did since the last sample.
type tally struct {
	lane.Gauge
	offered         units.Rate // to its meters, in the last interval
	passed, dropped uint64     // by its meters
	matched         uint64     // by its flows, before their meters
}

func newCounters(now time.Time) counters {
	return counters{meters: map[uint32]openflow.MeterStats{}, spare: map[uint32]openflow.MeterStats{}, lanes: map[lane.ID]*tally{}, sampled: now}
}

func (c *counters) tally(id lane.ID) *tally {
	t := c.lanes[id]
	if t == nil {
		t = new(tally)
		t.Start(c.sampled)
		c.lanes[id] = t
	}
	return t
}

func (c *counters) offered(id lane.ID) units.Rate {
	if t := c.lanes[id]; t != nil {
		return t.offered
	}
	return 0
}

// addMeters skips a meter that it sees for the first time, whose count may be days old.
func (c *counters) addMeters(stats []openflow.MeterStats, table *pipeline.Table, count bool) {
	before := c.meters
	c.meters, c.spare = c.spare, before
	clear(c.meters)
	for _, now := range stats {
		c.meters[now.ID] = now
		last, seen := before[now.ID]
		if slot, own := table.Slot(now.ID); count && own && seen && now.Bytes > last.Bytes {
			t, dropped := c.tally(slot.Lane), lane.Growth(last.Dropped, now.Dropped)
			t.passed += lane.Growth(dropped, now.Bytes-last.Bytes)
			t.dropped += dropped
		}
	}
}

func (c *counters) addFlow(id lane.ID, bytes uint64) { c.tally(id).matched += bytes }

// sample closes an interval, and returns the usage of the active lanes and whether any jumped.
func (c *counters) sample(now time.Time, plan *Plan, byFlows bool) (usage map[lane.ID]lane.Usage, jumped bool) {
	usage = make(map[lane.ID]lane.Usage, len(c.lanes))
	for id, t := range c.lanes {
		host := plan.Policy.Topology.Host(id.Host)
		if host == nil || id.Service == "" {
			delete(c.lanes, id)
			continue
		}
		// TCP backs far off when a meter drops, and is hungry all the same.
		tuning, sent := lane.Tuning{Window: time.Second, Hold: 3 * time.Second, Noise: lane.Noise(host)}, t.passed
		if byFlows && t.passed == 0 {
			// Flow counters move in steps, which would pass for jumps.
			tuning.Window, tuning.Noise, sent = 4*time.Second, units.Unlimited, t.matched
		}
		jumped = t.Add(now, units.Size(sent), t.dropped > 0, tuning) && (plan.Unshaped[id.Host] || id.Strangers) || jumped
		*t = tally{Gauge: t.Gauge, offered: units.Size(t.passed + t.dropped).Per(now.Sub(c.sampled))}
		if t.Usage == (lane.Usage{}) {
			delete(c.lanes, id)
		} else {
			usage[id] = t.Usage
		}
	}
	c.sampled = now
	return usage, jumped
}
