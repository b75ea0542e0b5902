package site

import (
	"slices"
	"time"

	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/topology"
)

// witness returns what the switches see of a rack's hosts: its own switch what
// they send, and the switches next door, together, what they receive.
func (s *Site) witness(r *topology.Rack) (at time.Time, seen map[string]map[lane.ID]lane.Usage) {
	seen = map[string]map[lane.ID]lane.Usage{}
	add := func(sw *switchState, usage map[lane.ID]lane.Usage) {
		if sw.At.After(at) {
			at = sw.At
		}
		for id, u := range usage {
			if id.Strangers = false; seen[id.Host] == nil {
				seen[id.Host] = map[lane.ID]lane.Usage{}
			}
			sum := seen[id.Host][id]
			seen[id.Host][id] = lane.Usage{Rate: sum.Rate.Add(u.Rate), Hungry: sum.Hungry || u.Hungry}
		}
	}
	if sw := s.switchOf(r); sw != nil {
		add(sw, s.usageByRack(sw)[r])
	}
	for _, far := range s.nextDoor(r) {
		add(s.switches[far.DPID], s.usageByRack(s.switches[far.DPID])[r])
	}
	return at, seen
}

// usageByRack sorts a reading once, since a spine's is about many racks.
func (s *Site) usageByRack(sw *switchState) map[*topology.Rack]map[lane.ID]lane.Usage {
	if sw.sortedFor != s.policy {
		sw.byRack, sw.sortedFor = map[*topology.Rack]map[lane.ID]lane.Usage{}, s.policy
		for id, u := range sw.Usage {
			if h := s.hosts[id.Host]; h != nil {
				if sw.byRack[h.Rack] == nil {
					sw.byRack[h.Rack] = map[lane.ID]lane.Usage{}
				}
				sw.byRack[h.Rack][id] = u
			}
		}
	}
	return sw.byRack
}

// nextDoor returns the connected switches at the far ends of a rack's live links.
func (s *Site) nextDoor(r *topology.Rack) (switches []*topology.Switch) {
	for _, l := range r.Uplinks {
		far := l.FarEnd(r.Switch).Switch
		if state := s.switches[far.DPID]; state != nil && state.connected && s.carries(l) > 0 && !slices.Contains(switches, far) {
			switches = append(switches, far)
		}
	}
	return switches
}

// switchOf returns the rack's switch if it is connected.
func (s *Site) switchOf(r *topology.Rack) *switchState {
	if r.Switch != nil && s.switches[r.Switch.DPID] != nil && s.switches[r.Switch.DPID].connected {
		return s.switches[r.Switch.DPID]
	}
	return nil
}
