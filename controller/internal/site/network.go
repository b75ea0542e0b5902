package site

import (
	"maps"
	"slices"
	"time"

	"github.com/parley-sdn/parley/controller/internal/roster"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// The network is what is known of the switches and their links. Every controller is connected
// to every switch, and knows its ports. Only its owner reads its counters, and passes them on.
type network struct {
	topology *topology.Topology
	switches map[uint64]*switchState
	// rewirings counts the times that a port has changed, or a switch has come or gone.
	rewirings int
}

type switchState struct {
	*topology.Switch          // nil if no topology has it
	racks            []string // those whose shares depend on it
	Reading
	connected bool // if not, Ports is what it last was
	counts    counts
	gained    time.Time // zero unless it is owned
}

// counts is the usage that a switch has measured, here or at its owner.
type counts struct {
	at      time.Time // zero if there are none
	usage   lane.List
	blocked []uint32 // as in a Reading
	// stamp differs for each measurement. jumps counts the measurements that should start a round.
	stamp, jumps int64
}

func (sw *switchState) isOwned() bool { return !sw.gained.IsZero() }

func (n *network) switchAt(dpid uint64) *switchState {
	if n.switches[dpid] == nil {
		n.switches[dpid] = new(switchState)
	}
	return n.switches[dpid]
}

func (n *network) assign(now time.Time, t *topology.Topology, owners *roster.Roster) {
	n.topology = t
	for _, sw := range n.switches {
		sw.Switch = nil
		sw.racks = nil
	}
	for _, member := range t.Switches {
		sw := n.switchAt(member.DPID)
		sw.Switch = member
		if owners.Switch(member) != owners.Self {
			sw.gained = time.Time{}
			sw.counts.blocked = nil // its owner tells again, if that still concerns this controller
		} else if !sw.isOwned() {
			sw.gained = now
		}
	}
	for _, r := range t.Racks {
		if r.Switch != nil {
			own := n.switches[r.Switch.DPID]
			own.racks = append(own.racks, r.Name)
		}
		for _, l := range r.Uplinks {
			if far := n.farEnd(r, l); !slices.Contains(far.racks, r.Name) {
				far.racks = append(far.racks, r.Name)
			}
		}
	}
	for dpid, sw := range n.switches {
		if sw.Switch == nil && !sw.connected {
			delete(n.switches, dpid)
		} else if sw.Switch == nil {
			*sw = switchState{Reading: Reading{Ports: sw.Ports}, connected: true}
		}
	}
}

// read takes a switch's reading, or nil if it is gone.
func (n *network) read(dpid uint64, r *Reading, startsRound bool) effects {
	sw := n.switchAt(dpid)
	oldPorts, oldBlocked, wasConnected := sw.Ports, sw.counts.blocked, sw.connected
	sw.connected = r != nil
	sw.Reading = Reading{Ports: oldPorts}
	if r != nil {
		sw.Reading = *r
	} else if sw.Switch == nil {
		delete(n.switches, dpid)
	}
	if sw.isOwned() && (sw.Counted || r == nil) && !sw.At.Equal(sw.counts.at) {
		sw.counts = counts{at: sw.At, usage: sw.Usage, blocked: sw.Blocked, stamp: sw.At.UnixNano(), jumps: sw.counts.jumps}
	}
	isRewired := wasConnected != sw.connected || !maps.Equal(oldPorts, sw.Ports) || !slices.Equal(oldBlocked, sw.counts.blocked)
	if isRewired {
		n.rewirings++
	}
	if sw.Switch == nil || !isRewired && !startsRound {
		return effects{}
	}
	if sw.isOwned() {
		sw.counts.jumps++
	}
	return effects{dueRacks: sw.racks, isNews: true}
}

// takeCounts is for those that another controller has read.
func (sw *switchState) takeCounts(next counts) (e effects) {
	if next.jumps != sw.counts.jumps || sw.counts.at.IsZero() {
		e.dueRacks = sw.racks
	}
	sw.counts = next
	return e
}

func (n *network) isWhole() bool {
	return !slices.ContainsFunc(n.topology.Switches, func(sw *topology.Switch) bool { return !n.switches[sw.DPID].connected })
}

func (n *network) farEnd(r *topology.Rack, uplink *topology.Link) *switchState {
	return n.switches[uplink.FarEnd(r.Switch).Switch.DPID]
}

// upstreamSwitches returns the working switches at the far ends of a rack's live links.
func (n *network) upstreamSwitches(now time.Time, r *topology.Rack) (switches []*switchState) {
	for _, l := range r.Uplinks {
		far := n.farEnd(r, l)
		isWorking := far.connected || now.Sub(far.counts.at) < wire.StaleAfter
		if isWorking && n.linkRate(l) > 0 && !slices.Contains(switches, far) {
			switches = append(switches, far)
		}
	}
	return switches
}

// counterSources returns the switches that see a rack's hosts: those upstream, together, what they
// receive, and last its own what they send. It also returns when any of them last counted.
func (n *network) counterSources(now time.Time, r *topology.Rack) (switches []*switchState, at time.Time) {
	switches = n.upstreamSwitches(now, r)
	if own := n.switchOf(r); own != nil {
		switches = append(switches, own)
	}
	switches = slices.DeleteFunc(switches, func(sw *switchState) bool { return now.Sub(sw.counts.at) > wire.StaleAfter })
	for _, sw := range switches {
		if sw.counts.at.After(at) {
			at = sw.counts.at
		}
	}
	return switches, at
}

// switchOf returns the rack's switch if it is connected.
func (n *network) switchOf(r *topology.Rack) *switchState {
	if r.Switch != nil && n.switches[r.Switch.DPID].connected {
		return n.switches[r.Switch.DPID]
	}
	return nil
}

// capacity returns what a rack's shares divide, as its links are now.
func (n *network) capacity(r *topology.Rack) units.Duplex { return r.CapacitiesWith(n.linkRate) }

// linkRate takes a link to be up until one of its switches says otherwise.
func (n *network) linkRate(l *topology.Link) units.Rate {
	// All controllers must compute the same routes, and not all hear of a blocked port.
	parleyForwards := n.topology.Forwarding == topology.Forwarding{}
	speed := units.Unlimited
	for _, end := range [...]topology.Port{l.From, l.To} {
		sw := n.switches[end.Switch.DPID]
		if !parleyForwards && slices.Contains(sw.counts.blocked, end.Number) {
			return 0
		}
		if sw.Ports != nil {
			speed = min(speed, sw.Ports[end.Number])
		}
	}
	if speed == 0 || l.Rate == units.Unlimited {
		return speed
	}
	return l.Rate
}
