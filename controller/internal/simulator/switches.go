package simulator

import (
	"maps"
	"slices"
	"time"

	"github.com/parley-sdn/parley/controller/internal/site"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// These are as the switch agent has them.
const (
	// A switch is polled more often while it is the only source of counters for some host.
	pollEvery, pollAloneEvery = time.Second, 250 * time.Millisecond
	// meterHeadroom is for a limit that an agent keeps.
	meterHeadroom = 1.1
	// A meter's bucket holds so much of its rate, or less if it is offered well over that rate.
	bucketTime, floodedBucketTime, flooded = 200 * time.Millisecond, 20 * time.Millisecond, 1.07
	// meterTolerance is the change in its limit for which a meter is left alone.
	meterTolerance = 0.03
)

// A simulatedSwitch keeps a real plan. Its meters are token buckets that each change refills, as those of Open vSwitch are.
type simulatedSwitch struct {
	*topology.Switch
	ports  map[uint32]units.Rate
	plan   orders.Plan
	counts map[lane.ID]*laneCount
	polled time.Time
}

type laneCount struct {
	lane.Gauge
	passed     units.Size
	hasDropped bool

	rate           units.Rate // of its meter
	tokens, bucket units.Size
	// offered is what came to the meter between the last two polls, and arrived what has come since.
	offered units.Rate
	arrived units.Size
}

// pass sends flows through a lane's meter, having set that to a limit.
func (c *laneCount) pass(flows []*flow, limit units.Rate) {
	c.arrived += total(flows).Over(step)
	if limit != units.Unlimited {
		if max(limit, c.rate)-min(limit, c.rate) > limit.Scale(meterTolerance) {
			c.set(limit)
		}
		c.tokens += c.rate.Over(step)
		c.hasDropped = drop(flows, c.tokens.Per(step)) || c.hasDropped
		c.tokens = min(max(c.tokens-total(flows).Over(step), 0), c.bucket)
	}
	c.passed += total(flows).Over(step)
}

func (c *laneCount) set(rate units.Rate) {
	c.rate = rate
	c.bucket = rate.Over(bucketTime)
	if c.offered > rate.Scale(flooded) {
		c.bucket = rate.Over(floodedBucketTime)
	}
	c.tokens = c.bucket
}

func (w *world) addSwitches() {
	for _, member := range w.policy.Topology.Switches {
		sw := &simulatedSwitch{Switch: member, ports: map[uint32]units.Rate{}, counts: map[lane.ID]*laneCount{}, polled: w.now}
		for _, l := range w.policy.Topology.Links {
			if l.From.Switch == member || l.To.Switch == member {
				sw.ports[l.End(member).Number] = l.Rate
			}
		}
		w.switches = append(w.switches, sw)
	}
}

// meterSenders is the work of a rack's switch. It looks at traffic within the rack only for a host that has no agent.
func (w *world) meterSenders(sw *simulatedSwitch) {
	w.meter(sw, func(f *flow) (lane.ID, bool) {
		return f.laneAt(&sw.plan, policy.TX), f.from.Rack == sw.Rack && (f.crossesRacks() || sw.plan.Unshaped[f.From])
	})
}

// meterReceivers is the work of a spine.
func (w *world) meterReceivers(sw *simulatedSwitch) {
	w.meter(sw, func(f *flow) (lane.ID, bool) {
		id := f.laneAt(&sw.plan, policy.RX)
		for _, prefix := range sw.plan.UnmanagedSenders {
			id.FromUnmanaged = id.FromUnmanaged || prefix.Overlaps(f.from.Addresses[0])
		}
		return id, f.crossesRacks() && slices.Contains(sw.plan.Receivers, f.to.Host)
	})
}

// meter passes the flows that a switch has a lane for through the meters of that lane.
func (w *world) meter(sw *simulatedSwitch, laneOf func(*flow) (id lane.ID, exists bool)) {
	byLane := map[lane.ID][]*flow{}
	for _, f := range w.flows {
		if id, exists := laneOf(f); exists {
			byLane[id] = append(byLane[id], f)
		}
	}
	for id, flows := range byLane {
		limit := units.Unlimited // an agent's own classes keep it below the cap of its pool
		if id.Service != lane.Unattributed {
			limit = w.policy.Ceiling(w.hostByName[id.Host].Host, w.policy.Service(id.Service), id.Direction, id.InRack)
		}
		if live, isLimited := sw.plan.Limits[id]; isLimited {
			limit = min(limit, live)
		}
		if !sw.plan.Unshaped[id.Host] && !id.FromUnmanaged {
			limit = limit.Scale(meterHeadroom)
		}
		count := sw.counts[id]
		if count == nil {
			count = new(laneCount)
			count.Start(sw.polled)
			sw.counts[id] = count
		}
		count.pass(flows, limit)
	}
}

// pollSwitch reads a switch's meters for its owner, if that is due.
func (w *world) pollSwitch(sw *simulatedSwitch) {
	period := pollEvery
	if len(sw.plan.Unshaped)+len(sw.plan.UnmanagedSenders) > 0 {
		period = pollAloneEvery
	}
	if w.now.Sub(sw.polled) < period {
		return
	}
	reading := &site.Reading{At: w.now, Ports: sw.ports, Counted: true, Programmed: true, Limits: sw.plan.Limits}
	isUrgent := false
	for _, id := range slices.SortedFunc(maps.Keys(sw.counts), lane.Compare) {
		count := sw.counts[id]
		tuning := lane.Tuning{Window: time.Second, Hold: 3 * time.Second, Lull: time.Second, Noise: lane.Noise(w.hostByName[id.Host].Host)}
		jumped := count.Add(w.now, count.passed, count.hasDropped, tuning)
		count.AddPressure(w.now.Sub(sw.polled), count.hasDropped)
		count.offered = count.arrived.Per(w.now.Sub(sw.polled))
		count.passed, count.arrived, count.hasDropped = 0, 0, false
		isUrgent = isUrgent || jumped && (sw.plan.Unshaped[id.Host] || id.FromUnmanaged)
		if count.Usage == (lane.Usage{}) {
			delete(sw.counts, id)
			continue
		}
		reading.Usage = append(reading.Usage, lane.Sample{ID: id, Usage: count.Usage})
	}
	sw.polled = w.now
	for _, c := range w.controllers {
		if c.roster.Switch(sw.Switch) == c.name {
			c.site.Read(sw.DPID, reading, isUrgent)
		}
	}
}
