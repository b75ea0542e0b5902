package site

import (
	"slices"
	"time"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/internal/loop/demand"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/report/insight"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// patience bounds each wait for what a new owner, or a new controller of the fabric, has yet to hear.
const patience = 5 * time.Second

// Outcome is what a round decided for a rack. It is read-only.
type Outcome struct {
	insight.Rack
	// Hold means that nothing is decided yet, and the limits in force stay.
	Hold bool
	// Limits holds the lanes that want more than they get. Others keep just their static ceilings.
	Limits map[lane.ID]units.Rate
	// Grants holds those of the Limits that come from the rack or the fabric. Agents find the others themselves.
	Grants map[lane.ID]units.Rate
	// Unshaped names the hosts for which the switch stands in.
	Unshaped map[string]bool

	estimates []*demand.Estimate
	sustained []bool // by lane: it is held back all the time
}

// GrantList returns the Grants in a form that is quickly cut up by host.
func (o *Outcome) GrantList() lane.List {
	samples := make([]lane.Sample, 0, len(o.Grants))
	for id, rate := range o.Grants {
		samples = append(samples, lane.Sample{ID: id, Usage: lane.Usage{Rate: rate}})
	}
	return lane.Sum(samples)
}

// Round decides the shares of the racks that are due, and of those whose share of the fabric then moves.
func (s *Site) Round(now time.Time) (outcomes []*Outcome) {
	const passes = 4
	var touched []*rack
	for pass := 1; pass <= passes; pass++ {
		for _, r := range s.owned {
			if !r.due && (!r.learning || pass > 1 || now.Sub(r.gained) < grace) {
				continue
			}
			r.due = false
			if r.outcome == nil || r.outcome.Limits != nil { // not yet in this round
				touched, r.outcome = append(touched, r), s.observe(now, r)
			}
			s.allocate(now, r)
		}
		if pass == passes || !s.shareFabric(now) {
			break
		}
	}
	for _, r := range touched {
		lacksShares := s.policy.BoundsFabric() && r.shares.at.IsZero()
		r.learning = r.learning && (lacksShares || !s.hasHeard(now, r)) && now.Sub(r.gained) < patience
		s.limit(r)
		s.assess(now, r)
		s.planner.touch(r)
		outcomes = append(outcomes, r.outcome)
	}
	return outcomes
}

// hasHeard reports whether a rack's hosts and switches have spoken since it was gained, or have had their time.
func (s *Site) hasHeard(now time.Time, r *rack) bool {
	if !r.learning || now.Sub(r.gained) >= grace {
		return true
	}
	return !slices.ContainsFunc(r.Hosts, func(h *topology.Host) bool { return !s.hosts[h.Name].isShaping(now) }) &&
		!slices.ContainsFunc(s.nextDoor(now, r), func(far *switchState) bool { return far.counts.at.IsZero() })
}

// Deadline returns when a Round should come even if nothing is due, or zero.
func (s *Site) Deadline(now time.Time) (next time.Time) {
	for _, r := range s.owned {
		if end := r.gained.Add(grace); r.learning && end.After(now) && (next.IsZero() || end.Before(next)) {
			next = end
		}
	}
	return next
}

// Insight returns the last round of each rack that is owned. It comes after Round.
func (s *Site) Insight() *insight.Site {
	racks := make([]*insight.Rack, len(s.owned))
	for i, r := range s.owned {
		racks[i] = &r.outcome.Rack
	}
	return &insight.Site{Policy: s.policy, Racks: racks}
}

// observe returns an Outcome with the rack's demands, in a stable order.
func (s *Site) observe(now time.Time, r *rack) *Outcome {
	o := &Outcome{Rack: insight.Rack{Of: r.Rack}, Unshaped: map[string]bool{}}
	if last := r.outcome; last != nil {
		o.Demands, o.Usage, o.estimates = slices.Grow(o.Demands, len(last.Demands)), slices.Grow(o.Usage, len(last.Demands)), slices.Grow(o.estimates, len(last.Demands))
		o.sustained = slices.Grow(o.sustained, len(last.Demands))
	}
	switches, at := s.witnesses(now, r)
	seen := Reading{At: at}
	if own := s.switchOf(r.Rack); own != nil {
		seen.Limits = own.Limits
	}
	for _, member := range r.Hosts {
		h := s.hosts[member.Name]
		s.reported, seen.Usage = h.measured.Usage.List(h.Name, s.reported), s.seenBy(switches, h)
		h.observe(now, s.reported, seen, r.learning)
		if h.isUnshaped(now) {
			o.Unshaped[h.Name] = true
		}
		view := s.policy.OnHost(member)
		for i := range h.lanes {
			// A report may be older than the policy.
			l := &h.lanes[i]
			if service := s.policy.Service(l.id.Service); view.Runs(service) && service.IsLeaf() {
				o.Demands = append(o.Demands, allocator.Demand{Host: member, Service: service, Direction: l.id.Direction, InRack: l.id.InRack, Rate: l.Rate})
				o.estimates, o.Usage = append(o.estimates, &l.Estimate), append(o.Usage, l.Usage.Rate)
				o.sustained = append(o.sustained, l.Usage.Sustained)
			}
		}
	}
	return o
}

func (s *Site) allocate(now time.Time, r *rack) {
	if now.Sub(r.shares.at) > s.fabricTimeout() {
		r.shares = shares{}
	}
	s.allocator.RackCapacity = s.capacity
	s.allocator.HostCapacity = s.hostCapacity
	s.allocator.FabricShare = func(_ *topology.Rack, service *policy.Service, dir policy.Direction) allocator.Allocation {
		return s.shareOf(r, branchOf(service, dir))
	}
	if r.shares.at.IsZero() { // the rack is then shared as if it were the whole fabric
		s.allocator.FabricShare = nil
	}
	allocations, err := s.allocator.Allocate(s.policy, r.outcome.Demands)
	if err != nil {
		panic(err) // observe lets through only the endpoints of this policy
	}
	r.outcome.Allocations = append(r.outcome.Allocations[:0], allocations...)
	if s.policy.BoundsFabric() && s.hasHeard(now, r) {
		s.claim(now, r, claimsOf(r))
	}
}

func (s *Site) limit(r *rack) {
	o := r.outcome
	estimates := o.estimates
	limited := 0
	for _, a := range o.Allocations {
		if a.Limited {
			limited++
		}
	}
	o.Hold, o.Limits, o.Grants, o.estimates = r.learning, make(map[lane.ID]units.Rate, limited), make(map[lane.ID]units.Rate, limited), nil
	o.Status.Limited = limited
	if o.Hold {
		return
	}
	observeOnly := s.policy.Topology.ObserveOnly
	for i, a := range o.Allocations {
		estimates[i].Limit = 0
		if !a.Limited || observeOnly {
			continue
		}
		id, limit := laneOf(o.Demands[i]), max(a.Rate, lane.Trickle)
		estimates[i].Limit, o.Limits[id] = limit, limit
		if a.Limit.Scope != policy.Machine {
			o.Grants[id] = limit
		}
	}
	if !observeOnly && !r.shares.at.IsZero() {
		s.grantStarters(o)
	}
}

func laneOf(d allocator.Demand) lane.ID {
	return lane.ID{Host: d.Host.Name, Service: d.Service.Path, Direction: d.Direction, InRack: d.InRack}
}
