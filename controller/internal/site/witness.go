package site

import (
	"maps"
	"slices"
	"time"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// Every controller is connected to every switch, and knows its ports. Only its owner reads its counters.
type switchState struct {
	*topology.Switch         // nil if no topology has it
	racks            []*rack // those whose shares depend on it
	Reading
	connected bool // if not, Ports is what it last was
	counts    counts

	gained time.Time // zero unless it is owned
	plan   orders.Plan
	stale  bool // the plan is
}

type counts struct {
	at           time.Time // zero if there are none
	usage        lane.List
	stamp, jumps int64
}

func (sw *switchState) isOwned() bool { return !sw.gained.IsZero() }

func (s *Site) switchAt(dpid uint64) *switchState {
	if s.switches[dpid] == nil {
		s.switches[dpid] = new(switchState)
	}
	return s.switches[dpid]
}

// Read takes a switch's reading, or nil if it is gone. If it is urgent, the racks at the switch are due.
func (s *Site) Read(dpid uint64, r *Reading, urgent bool) {
	sw := s.switchAt(dpid)
	ports, connected := sw.Ports, sw.connected
	sw.Reading, sw.connected = (Reading{Ports: ports}), r != nil
	if r != nil {
		sw.Reading = *r
	} else if sw.Switch == nil {
		delete(s.switches, dpid)
	}
	if sw.isOwned() && (sw.Counted || r == nil) && !sw.At.Equal(sw.counts.at) {
		sw.counts = counts{at: sw.At, usage: sw.Usage, stamp: sw.At.UnixNano(), jumps: sw.counts.jumps}
	}
	rewired := connected != sw.connected || !maps.Equal(ports, sw.Ports)
	s.planner.routesStale = s.planner.routesStale || rewired
	if sw.Switch != nil && (rewired || urgent && s.policy.Topology.Tuning.Triggered) {
		if sw.isOwned() {
			sw.counts.jumps++
		}
		sw.alert()
		s.news = true
	}
}

func (sw *switchState) alert() {
	for _, r := range sw.racks {
		r.due = r.isOwned
	}
}

// witnesses returns the switches that see a rack's hosts: its own what they send, and
// those next door, together, what they receive. It also returns when they last looked.
func (s *Site) witnesses(now time.Time, r *rack) (switches []*switchState, at time.Time) {
	switches = s.nextDoor(now, r)
	if s.switchOf(r.Rack) != nil {
		switches = append(switches, s.switchOf(r.Rack))
	}
	switches = slices.DeleteFunc(switches, func(sw *switchState) bool { return now.Sub(sw.counts.at) > wire.Patience })
	for _, sw := range switches {
		if sw.counts.at.After(at) {
			at = sw.counts.at
		}
	}
	return switches, at
}

// seenBy adds up what some switches count of a host. The result is good until the next call.
func (s *Site) seenBy(switches []*switchState, h *host) lane.List {
	samples := s.seen[:0]
	for _, sw := range switches {
		some := sw.counts.usage.Of(h.Name)
		if sw.Rack == h.Rack && len(samples) == 0 { // it comes last, and knows no strangers
			return some
		}
		samples = append(samples, some...)
	}
	for i := range samples {
		samples[i].Strangers = false
	}
	s.seen = lane.Sum(samples)
	return s.seen
}

// nextDoor returns the working switches at the far ends of a rack's live links.
func (s *Site) nextDoor(now time.Time, r *rack) (switches []*switchState) {
	for _, l := range r.Uplinks {
		far := s.switches[l.FarEnd(r.Switch).Switch.DPID]
		if (far.connected || now.Sub(far.counts.at) < wire.Patience) && s.carries(l) > 0 && !slices.Contains(switches, far) {
			switches = append(switches, far)
		}
	}
	return switches
}

// switchOf returns the rack's switch if it is connected.
func (s *Site) switchOf(r *topology.Rack) *switchState {
	if r.Switch != nil && s.switches[r.Switch.DPID].connected {
		return s.switches[r.Switch.DPID]
	}
	return nil
}

// capacity returns what a rack's shares divide, as its links are now.
func (s *Site) capacity(r *topology.Rack) units.Rate { return r.CapacityWith(s.carries) }

// carries takes a link to be up until one of its switches says otherwise.
func (s *Site) carries(l *topology.Link) units.Rate {
	speed := units.Unlimited
	for _, end := range [...]topology.Port{l.From, l.To} {
		if ports := s.switches[end.Switch.DPID].Ports; ports != nil {
			speed = min(speed, ports[end.Number])
		}
	}
	if speed == 0 || l.Rate == units.Unlimited {
		return speed
	}
	return l.Rate
}

// HasAllSwitches reports whether those of the topology are connected. It comes after Assign.
func (s *Site) HasAllSwitches() bool {
	return !slices.ContainsFunc(s.policy.Topology.Switches, func(sw *topology.Switch) bool { return !s.switches[sw.DPID].connected })
}
