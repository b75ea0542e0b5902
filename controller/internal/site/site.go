// Package site holds what a controller knows of the site, and decides the
// shares of the racks that it owns. It does no I/O and reads no clock.
package site

import (
	"slices"
	"time"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/controller/internal/peerpb"
	"github.com/parley-sdn/parley/controller/internal/promise"
	"github.com/parley-sdn/parley/controller/internal/roster"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// Report is the last word of a host's agent.
type Report struct {
	At       time.Time
	Attached bool // false once its stream has ended
	Shaping  bool
	Problem  string
	Version  string
	// Contested means that agents keep taking the host's name from each other.
	Contested bool
	Usage     wire.Usage
	Health    Health
	// Found holds the grants that were in force when it attached.
	Found map[lane.ID]units.Rate
}

// Reading is the state of a connected switch.
type Reading = orders.Reading

// Site is not safe for concurrent use.
type Site struct {
	policy   *policy.Policy
	roster   *roster.Roster
	hosts    map[string]*host
	racks    map[string]*rack
	owned    []*rack // in the order of the topology
	switches map[uint64]*switchState

	fingerprint    uint64 // of the policy
	allocator      allocator.Allocator
	reported, seen lane.List // of one host at a time
	fabric         fabric
	planner        planner
	news           bool // for other controllers, since the last News
}

type rack struct {
	*topology.Rack
	// These are of a rack that is owned.
	isOwned  bool
	gained   time.Time
	awaited  time.Time // until then it is unknown which of its hosts have no agent
	learning bool      // the limits in force stay until more is known
	due      bool
	outcome  *Outcome
	promises promise.Watch

	// These come from its owner, and stay for a while if that falls silent.
	notice  *peerpb.Notice
	noticed time.Time
	claims  claims
	shares  shares // from the fabric
}

// New returns a Site that takes reports and readings, and needs Assign for all else.
func New() *Site { return &Site{switches: map[uint64]*switchState{}} }

// Assign puts a policy and a roster in force. What is known of racks, hosts and lanes that keep their names stays.
func (s *Site) Assign(now time.Time, p *policy.Policy, duty *roster.Roster) {
	hosts, racks, before := s.hosts, s.racks, s.policy
	if duty.Leader != duty.Self {
		s.fabric.leading = time.Time{}
	} else if s.fabric.leading.IsZero() {
		s.fabric.leading = now
	}
	s.policy, s.roster, s.hosts, s.racks, s.owned = p, duty, map[string]*host{}, map[string]*rack{}, nil
	var newcomers []*host
	for _, member := range p.Topology.Racks {
		r, owned := racks[member.Name], duty.Rack(member) == duty.Self
		if r == nil {
			r = new(rack)
		}
		if owned && !r.isOwned {
			r.gained, r.learning = now, true
		}
		for _, h := range member.Hosts {
			s.hosts[h.Name] = hosts[h.Name]
			if hosts[h.Name] == nil || !owned || !hosts[h.Name].rack.isOwned {
				s.hosts[h.Name] = (&host{shaped: now})
				if owned && !slices.Contains(r.notice.GetUnshaped(), h.Name) {
					newcomers = append(newcomers, s.hosts[h.Name])
				}
			}
			s.hosts[h.Name].Host, s.hosts[h.Name].rack = h, r
		}
		s.racks[member.Name] = r
		if owned {
			s.owned = append(s.owned, r)
		}
	}
	for _, h := range newcomers {
		h.shaped = now.Add(time.Duration(len(newcomers)/arrivalsPerSecond) * time.Second)
		if h.shaped.After(now) && h.rack.notice == nil {
			h.rack.awaited = h.shaped.Add(grace + 2*wire.Heartbeat)
		}
	}
	for _, member := range p.Topology.Racks { // not before, since a host may have changed its rack
		r := s.racks[member.Name]
		r.Rack, r.isOwned, r.outcome = member, duty.Rack(member) == duty.Self, nil
	}
	if before != p {
		s.renumber(before)
	}
	s.assignSwitches(now)
	s.fabric.urgent, s.news = true, true
	s.Tick()
}

func (s *Site) assignSwitches(now time.Time) {
	for _, sw := range s.switches {
		sw.Switch, sw.racks = nil, nil
	}
	for _, member := range s.policy.Topology.Switches {
		sw := s.switchAt(member.DPID)
		sw.Switch = member
		if s.roster.Switch(member) != s.roster.Self {
			sw.gained, sw.plan = time.Time{}, orders.Plan{}
		} else if sw.gained.IsZero() {
			sw.gained = now
		}
	}
	for _, member := range s.policy.Topology.Racks {
		r := s.racks[member.Name]
		if r.Switch != nil {
			s.switches[r.Switch.DPID].racks = append(s.switches[r.Switch.DPID].racks, r)
		}
		for _, l := range r.Uplinks {
			if far := s.switches[l.FarEnd(r.Switch).Switch.DPID]; !slices.Contains(far.racks, r) {
				far.racks = append(far.racks, r)
			}
		}
	}
	for dpid, sw := range s.switches {
		if sw.Switch == nil && !sw.connected {
			delete(s.switches, dpid)
		} else if sw.Switch == nil {
			*sw = switchState{Reading: Reading{Ports: sw.Ports}, connected: true}
		}
	}
	s.planner = planner{strangersStale: true}
}

// Report takes an agent's report. If it is urgent, the host's rack is due.
func (s *Site) Report(name string, report Report, urgent bool) {
	h := s.hosts[name]
	if h == nil || !h.rack.isOwned {
		return
	}
	if report.Shaping {
		h.measured = report
	}
	if urgent && (s.policy.Topology.Tuning.Triggered || report.Attached != h.report.Attached || report.Shaping != h.report.Shaping) {
		h.rack.due = true
	}
	h.report = report
}

// News reports whether something has happened since the last call that other controllers should hear.
func (s *Site) News() (news bool) {
	news, s.news = s.news, false
	return news
}
