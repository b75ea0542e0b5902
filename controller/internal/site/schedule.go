package site

import (
	"time"

	"github.com/parley-sdn/parley/controller/internal/roster"
	"github.com/parley-sdn/parley/topology"
)

const (
	// RoundPeriod is the longest time between two rounds of a rack.
	RoundPeriod = time.Second
	// The period is cut into slots, and each rack has its periodic round in one of them.
	// So on a large site an urgent round never waits for all the others.
	slotsPerPeriod = 10
	slotLength     = RoundPeriod / slotsPerPeriod
	// racksPerSlot fill a slot before the next is used, so that a small site wakes once a period.
	racksPerSlot = 25

	// longestLearning bounds each wait for what a new owner, or a new controller of the fabric, has yet to hear.
	longestLearning = 5 * time.Second
)

// The schedule knows which racks this controller owns, and which of them need a round.
type schedule struct {
	started time.Time
	slot    int64 // the last that has come, counted from started
	racks   map[string]*rack
	owned   []*rack // in the order of the topology
}

// A rack is one of the site. All but its topology is known only while it is owned.
type rack struct {
	*topology.Rack
	isOwned  bool
	gained   time.Time
	learning bool // the limits in force stay until more is known
	due      bool
	outcome  *Outcome // of its last round; nil from Assign until the next Step
}

func (s *schedule) assign(now time.Time, t *topology.Topology, owners *roster.Roster) {
	before := s.racks
	s.racks = map[string]*rack{}
	s.owned = nil
	for _, member := range t.Racks {
		r := &rack{Rack: member, isOwned: owners.Rack(member) == owners.Self}
		s.racks[member.Name] = r
		if !r.isOwned {
			continue
		}
		r.gained, r.learning = now, true
		if old := before[member.Name]; old != nil && old.isOwned {
			r.gained, r.learning = old.gained, old.learning
		}
		s.owned = append(s.owned, r)
	}
}

func (s *schedule) makeDue(name string) {
	r := s.racks[name]
	r.due = r.isOwned
}

func (s *schedule) makeAllDue() {
	for _, r := range s.owned {
		r.due = true
	}
}

// advance makes the racks due whose slot has come, and reports whether a new period has begun.
func (s *schedule) advance(now time.Time) (isNewPeriod bool) {
	last := s.slot
	s.slot = int64(now.Sub(s.started) / slotLength)
	for slot := max(last, s.slot-slotsPerPeriod) + 1; slot <= s.slot; slot++ {
		for i, r := range s.owned {
			if int64(i/racksPerSlot%slotsPerPeriod) == slot%slotsPerPeriod {
				r.due = true
			}
		}
	}
	return s.slot/slotsPerPeriod > last/slotsPerPeriod
}

// takeDue returns the racks that are due, which then no longer are. At the start of a Step, so is one whose agents have had their time to attach.
func (s *schedule) takeDue(now time.Time, isStartOfStep bool) (due []*rack) {
	for _, r := range s.owned {
		hasWaited := isStartOfStep && r.learning && now.Sub(r.gained) >= agentGrace
		if r.due || hasWaited {
			r.due = false
			due = append(due, r)
		}
	}
	return due
}

// next returns when something will be due.
func (s *schedule) next(now time.Time) time.Time {
	slot := s.slot + 1
	if hasRacks := slot%slotsPerPeriod*racksPerSlot < int64(len(s.owned)); !hasRacks {
		slot = (s.slot/slotsPerPeriod + 1) * slotsPerPeriod
	}
	next := s.started.Add(time.Duration(slot) * slotLength)
	for _, r := range s.owned {
		if end := r.gained.Add(agentGrace); r.learning && end.After(now) && end.Before(next) {
			next = end
		}
	}
	return next
}
