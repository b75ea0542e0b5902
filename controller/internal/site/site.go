// Package site holds what a controller knows of its racks, and decides their
// shares. It does no I/O and reads no clock.
package site

import (
	"slices"
	"time"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/internal/orders"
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
	Usage     map[lane.ID]lane.Usage
}

// Reading is the state of a connected switch.
type Reading = orders.Reading

// Site is not safe for concurrent use.
type Site struct {
	policy   *policy.Policy
	hosts    map[string]*host
	switches map[uint64]*switchState
	racksAt  map[uint64][]*topology.Rack // those whose shares depend on a switch
	due      map[*topology.Rack]bool

	allocator allocator.Allocator
	outcomes  map[*topology.Rack]*Outcome // the last of each
	planner
}

type switchState struct {
	Reading
	connected bool // if not, Ports is what it last was

	byRack    map[*topology.Rack]map[lane.ID]lane.Usage
	sortedFor *policy.Policy
}

// New returns a Site that takes reports and readings, and needs SetPolicy for all else.
func New() *Site { return &Site{switches: map[uint64]*switchState{}} }

// SetPolicy puts a policy in force. What is known of hosts and lanes that keep their names stays.
func (s *Site) SetPolicy(now time.Time, p *policy.Policy) {
	before := s.hosts
	s.policy, s.hosts, s.outcomes, s.planner = p, map[string]*host{}, map[*topology.Rack]*Outcome{}, planner{}
	s.racksAt, s.due = map[uint64][]*topology.Rack{}, map[*topology.Rack]bool{}
	for _, r := range p.Topology.Racks {
		for _, h := range r.Hosts {
			if s.hosts[h.Name] = before[h.Name]; before[h.Name] == nil {
				s.hosts[h.Name] = newHost(now)
			}
			s.hosts[h.Name].Host = h
		}
		if r.Switch != nil {
			s.racksAt[r.Switch.DPID] = append(s.racksAt[r.Switch.DPID], r)
		}
		for _, l := range r.Uplinks {
			if far := l.FarEnd(r.Switch).Switch.DPID; !slices.Contains(s.racksAt[far], r) {
				s.racksAt[far] = append(s.racksAt[far], r)
			}
		}
	}
	s.Tick()
}

// Tick makes every rack due for a round.
func (s *Site) Tick() {
	for _, r := range s.policy.Topology.Racks {
		s.due[r] = true
	}
}

// Report takes an agent's report. If it is urgent, the host's rack is due.
func (s *Site) Report(name string, r Report, urgent bool) {
	h := s.hosts[name]
	if h == nil {
		return
	}
	if r.Shaping {
		h.measured = r
	}
	if h.report = r; urgent {
		s.due[h.Rack] = true
	}
}

// Read takes a switch's reading, or nil if it is gone. If it is urgent, the racks at the switch are due.
func (s *Site) Read(dpid uint64, r *Reading, urgent bool) {
	switch known := s.switches[dpid]; {
	case r != nil:
		s.switches[dpid] = &switchState{Reading: *r, connected: true}
	case known != nil && s.racksAt[dpid] != nil:
		s.switches[dpid] = &switchState{Reading: Reading{Ports: known.Ports}}
	default:
		delete(s.switches, dpid)
	}
	for _, rack := range s.racksAt[dpid] {
		if urgent {
			s.due[rack] = true
		}
	}
}

// capacity returns what a rack's shares divide, as its links are now.
func (s *Site) capacity(r *topology.Rack) units.Rate { return r.CapacityWith(s.carries) }

// carries takes a link to be up until one of its switches says otherwise.
func (s *Site) carries(l *topology.Link) units.Rate {
	speed := units.Unlimited
	for _, end := range []topology.Port{l.From, l.To} {
		if sw := s.switches[end.Switch.DPID]; sw != nil {
			speed = min(speed, sw.Ports[end.Number])
		}
	}
	if speed == 0 || l.Rate == units.Unlimited {
		return speed
	}
	return l.Rate
}
