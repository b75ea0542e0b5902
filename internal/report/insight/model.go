package insight

import (
	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/internal/loop/demand"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// A model plays the control loop forward.
//
// A flow is charged at both ends, and nobody knows which tx lane feeds which rx lane.
// But where a service sends as much as it receives, it is taken to talk to itself:
// its two sides then rise and fall together.
type model struct {
	allocator allocator.Allocator
	lanes     []modelLane
}

type modelLane struct {
	allocator.Demand
	before total
	need   units.Rate // what it would use if nothing here held it back
	got    allocator.Allocation
}

func (l *modelLane) isHungry() bool    { return l.before.demand == units.Unlimited }
func (l *modelLane) usage() units.Rate { return min(l.need, l.got.Rate) }

// A side is all that a service sends, or all that it receives.
type side struct {
	before, modest units.Rate // the usage now, and the part of it that is not hungry
	hungry         bool
	after, fed     units.Rate // the usage in the model, and the part of it that is hungry
	limited        bool
}

type circuit struct {
	service *policy.Service
	inRack  bool
}

func (m *model) settle(p *policy.Policy) {
	const rounds = 12
	demands := make([]allocator.Demand, len(m.lanes))
	for i := range m.lanes {
		if l := &m.lanes[i]; l.isHungry() {
			l.need = units.Unlimited
		} else {
			l.need = l.before.usage
		}
	}
	for round := range rounds {
		if round > 0 && !m.couple() {
			return
		}
		for i, l := range m.lanes {
			demands[i] = l.Demand
			demands[i].Rate = l.need.Scale(demand.Room)
		}
		allocations, _ := m.allocator.Allocate(p, demands) // these are endpoints of p
		for i, a := range allocations {
			m.lanes[i].got = a
		}
	}
}

// couple sets each lane's need by what the other side of its service gets, and reports whether any moved.
func (m *model) couple() (moved bool) {
	sides := m.sides()
	for i := range m.lanes {
		l := &m.lanes[i]
		both := sides[circuit{l.Service, l.InRack}]
		own, other := both[l.Direction], both[1-l.Direction]
		if min(own.before, other.before) <= max(own.before, other.before).Scale(0.8) {
			continue
		}
		need := l.before.usage
		switch {
		case l.isHungry() && other.limited && own.fed > 0:
			need = l.usage().Scale(float64(max(other.after-own.modest, 0)) / float64(own.fed))
		case l.isHungry():
			need = units.Unlimited
		case !own.hungry && (other.hungry || other.limited):
			need = need.Scale(float64(other.after) / float64(own.before))
		}
		moved = moved || max(need, l.need)-min(need, l.need) > min(need, l.need)/1000
		l.need = need
	}
	return moved
}

func (m *model) sides() map[circuit]*[2]side {
	sides := map[circuit]*[2]side{}
	for i := range m.lanes {
		l := &m.lanes[i]
		key := circuit{l.Service, l.InRack}
		if sides[key] == nil {
			sides[key] = new([2]side)
		}
		s := &sides[key][l.Direction]
		s.before, s.after, s.limited = s.before.Add(l.before.usage), s.after.Add(l.usage()), s.limited || l.got.Limited
		if l.isHungry() {
			s.hungry, s.fed = true, s.fed.Add(l.usage())
		} else {
			s.modest = s.modest.Add(l.before.usage)
		}
	}
	return sides
}
