package shaper

import (
	"time"

	"github.com/parley-sdn/parley/hostagent/internal/datapath"
	"github.com/parley-sdn/parley/hostagent/internal/htb"
	"github.com/parley-sdn/parley/hostagent/internal/tc"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// gauges turns counters into the usage of each lane.
type gauges struct {
	counts  []datapath.Counts // by the program's index of a service
	classes map[lane.ID]laneCounters
	active  map[lane.ID]*lane.Gauge
	stopped map[lane.ID]time.Time // when a hungry lane fell silent
	sampled time.Time
}

type laneCounters struct {
	handle     uint32
	lane, rest tc.Counters
}

// forgetCounts is for a new program, which counts from zero.
func (g *gauges) forgetCounts() { g.counts = nil }

// measure asks the kernel only about the lanes that are active, so an idle service costs next to nothing.
func (s *Shaper) measure(now time.Time) (usage map[lane.ID]lane.Usage, jumped bool, err error) {
	g, before := &s.gauges, s.gauges.active
	if g.counts == nil {
		g.counts = make([]datapath.Counts, len(s.lists.Services))
	}
	if g.classes == nil {
		return nil, false, s.startGauges(now)
	}
	usage, g.active = map[lane.ID]lane.Usage{}, map[lane.ID]*lane.Gauge{}
	tuning, elapsed := lane.Tuning{Window: time.Second, Hold: hungerLasts, Lull: secondLook * 9 / 10, Noise: units.Rate(s.config.GetNoiseBps())}, now.Sub(g.sampled)
	add := func(id lane.ID, bytes units.Size, pressed, wasLimited bool) {
		s.Totals[id] += bytes
		gauge := before[id]
		if gauge == nil {
			gauge = new(lane.Gauge)
			gauge.Start(g.sampled)
		}
		wasHungry := gauge.Hungry
		jumped = gauge.Add(now, bytes, pressed, tuning) || jumped
		gauge.AddPressure(elapsed, wasLimited)
		if gauge.Usage != (lane.Usage{}) {
			g.active[id], usage[id] = gauge, gauge.Usage
		} else if wasHungry {
			g.stopped[id] = now
		}
	}

	for i, service := range s.lists.Services {
		last, counts, lanes := g.counts[i], s.program.Counts(i), lane.Of(service)
		g.counts[i] = counts
		tx, rx := lanes[:2], lanes[2:]
		for side, id := range tx {
			switch offered := units.Size(counts.Sent[side] - last.Sent[side]); {
			case offered == 0 && before[id] == nil:
			case s.lists.OnlyCounts:
				add(id, offered, false, false)
			case s.ceiling(id) > 0:
				sent, pressed, err := s.readLane(id, elapsed)
				if err != nil {
					return nil, false, err
				}
				add(id, sent, pressed, pressed)
			}
		}
		received := [2]units.Size{units.Size(counts.Received[0] - last.Received[0]), units.Size(counts.Received[1] - last.Received[1])}
		pressed := s.pressedMeters(received, counts.Advice, elapsed)
		for side, id := range rx {
			if received[side] > 0 || before[id] != nil {
				// Under ECN marks a meter's rate swings widely, and binds in only some of the readings.
				isHolding := counts.Advice[side] < s.capacity(id)
				add(id, received[side], pressed[side], pressed[side] || isHolding)
				s.tell(id) // the round trip may have changed
			}
		}
	}
	g.sampled = now
	return usage, jumped, nil
}

// NextTick returns how long after a Tick the next is due. Others wait for the share of a lane that has stopped.
func (s *Shaper) NextTick() time.Duration {
	for _, g := range s.gauges.active {
		if g.MayHaveStopped() {
			return secondLook
		}
	}
	return TickEvery
}

// startGauges notes where the classes stand, since an earlier run may have made them.
func (s *Shaper) startGauges(now time.Time) (err error) {
	s.gauges.classes, s.gauges.stopped, s.gauges.sampled = map[lane.ID]laneCounters{}, map[lane.ID]time.Time{}, now
	for i, service := range s.lists.Services {
		s.gauges.counts[i] = s.program.Counts(i)
		for _, id := range lane.Of(service) {
			if id.Direction == policy.TX && s.ceiling(id) > 0 && !s.lists.OnlyCounts && err == nil {
				_, _, err = s.readLane(id, 0)
			}
		}
	}
	return err
}

// readLane returns what a tx lane has sent since the last call, and whether its
// limit pressed on it. A backlog at a destination's limiter says nothing of that.
func (s *Shaper) readLane(id lane.ID, elapsed time.Duration) (sent units.Size, pressed bool, err error) {
	before, after := s.gauges.classes[id], laneCounters{handle: s.device.Handle(htb.LaneClass(id))}
	after.lane, err = s.device.Counters(htb.LaneClass(id))
	if err == nil {
		after.rest, err = s.device.Counters(htb.DestinationClass(id, ""))
	}
	s.gauges.classes[id] = after
	if before.handle != after.handle {
		before = laneCounters{}
	}
	// One look at a backlog may have caught a passing burst. A sender that
	// paces itself may fill its ceiling with no backlog at all.
	sent = units.Size(lane.Growth(before.lane.Bytes, after.lane.Bytes))
	return sent, lane.Growth(before.rest.Drops, after.rest.Drops) > 0 || min(before.rest.Backlog, after.rest.Backlog) > 0 ||
		sent.Per(elapsed) >= s.capacity(id).Scale(0.95), err
}

// pressedMeters tells which rx lanes are hungry. A meter holds a sender back only
// if at least that sender's rate arrives. When the meter of both lanes does, the
// larger lane is hungry: the other then keeps the part that its senders have.
func (s *Shaper) pressedMeters(received [2]units.Size, advice [2]units.Rate, elapsed time.Duration) [2]bool {
	const cross, inRack = 0, 1
	binds := func(bytes units.Size, advice units.Rate) bool {
		return bytes.Per(elapsed) >= advice.Scale(0.7*s.config.GetLeastWeight())
	}
	both, crossIsLarger := binds(received[cross]+received[inRack], advice[inRack]), received[cross] >= received[inRack]
	return [2]bool{binds(received[cross], advice[cross]) || both && crossIsLarger, both && !crossIsLarger}
}
