package switchagent

import (
	"maps"
	"slices"
	"time"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/switchagent/internal/pipeline"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// counters turns a switch's counters into the usage of each lane.
type counters struct {
	meters  map[uint32]meterCount
	reads   uint32
	lanes   map[lane.ID]*tally // the active ones
	ordered []*tally           // the same; nil when one is new
	sampled time.Time
}

// A meterCount is a meter as it was last read.
type meterCount struct {
	bytes, dropped uint64
	read           uint32
}

// A tally is what a lane did since the last sample.
type tally struct {
	lane.Gauge
	id              lane.ID
	offered         units.Rate // to its meters, in the last interval
	passed, dropped uint64     // by its meters
	matched         uint64     // by its flows, before their meters
}

func newCounters(now time.Time) counters {
	return counters{meters: map[uint32]meterCount{}, lanes: map[lane.ID]*tally{}, sampled: now}
}

func (c *counters) tally(id lane.ID) *tally {
	t := c.lanes[id]
	if t == nil {
		t = &tally{id: id}
		t.Start(c.sampled)
		c.lanes[id], c.ordered = t, nil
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
	c.reads++
	for _, now := range stats {
		if last, seen := c.meters[now.ID]; seen && count && now.Bytes > last.bytes {
			if slot, own := table.Slot(now.ID); own && slot.Lane.Service != "" {
				t, dropped := c.tally(slot.Lane), lane.Growth(last.dropped, now.Dropped)
				t.passed += lane.Growth(dropped, now.Bytes-last.bytes)
				t.dropped += dropped
			}
		}
		c.meters[now.ID] = meterCount{now.Bytes, now.Dropped, c.reads}
	}
	if len(c.meters) != len(stats) {
		maps.DeleteFunc(c.meters, func(_ uint32, m meterCount) bool { return m.read != c.reads })
	}
}

func (c *counters) addFlow(id lane.ID, bytes uint64) {
	if id.Service != "" { // or else it is Parley's own traffic
		c.tally(id).matched += bytes
	}
}

// sample closes an interval, and returns the usage of the active lanes and whether any jumped.
func (c *counters) sample(now time.Time, plan *orders.Plan, byFlows bool) (usage lane.List, jumped bool) {
	if c.ordered == nil {
		c.ordered = slices.SortedFunc(maps.Values(c.lanes), func(a, b *tally) int { return lane.Compare(a.id, b.id) })
	}
	usage = make(lane.List, 0, len(c.ordered))
	var host *topology.Host
	var noise units.Rate
	c.ordered = slices.DeleteFunc(c.ordered, func(t *tally) (idle bool) {
		if host == nil || host.Name != t.id.Host {
			host = plan.Policy.Topology.Host(t.id.Host)
			if host != nil {
				noise = lane.Noise(host)
			}
		}
		if host != nil {
			jumped = t.close(c.sampled, now, noise, byFlows) && (plan.Unshaped[t.id.Host] || t.id.FromUnmanaged) || jumped
		}
		idle = host == nil || t.Usage == (lane.Usage{})
		if idle {
			delete(c.lanes, t.id)
		} else {
			usage = append(usage, lane.Sample{ID: t.id, Usage: t.Usage})
		}
		return idle
	})
	c.sampled = now
	return usage, jumped
}

func (t *tally) close(from, to time.Time, noise units.Rate, byFlows bool) (jumped bool) {
	// TCP backs far off when a meter drops, and is hungry all the same.
	tuning, sent := lane.Tuning{Window: time.Second, Hold: 3 * time.Second, Lull: time.Second, Noise: noise}, t.passed
	if byFlows && t.passed == 0 {
		// Flow counters move in steps, which would pass for jumps.
		tuning.Window, tuning.Noise, sent = 4*time.Second, units.Unlimited, t.matched
	}
	jumped = t.Add(to, units.Size(sent), t.dropped > 0, tuning)
	t.AddPressure(to.Sub(from), t.dropped > 0)
	t.offered, t.passed, t.dropped, t.matched = units.Size(t.passed+t.dropped).Per(to.Sub(from)), 0, 0, 0
	return jumped
}
