package insight

import (
	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/internal/loop/demand"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

const (
	// modelRounds bounds the work for a model whose needs keep moving.
	modelRounds = 12
	// balancedRatio is how near a service's two directions must be for it to count as talking to itself.
	balancedRatio = 0.8
	// A need that moves by no more than one part in settledPart has settled.
	settledPart = 1000
)

// A model predicts where the control loop would settle under another policy.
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
	before       units.Rate // the measured usage
	steadyBefore units.Rate // the part of before that is not from hungry lanes
	after        units.Rate // the usage in the model
	hungryAfter  units.Rate // the part of after that is from hungry lanes
	// These hold if they do for any lane.
	hungry, limited bool
}

// A circuit is a service's traffic either within racks or across them. It has two sides.
type circuit struct {
	service *policy.Service
	inRack  bool
}

// settle alternates between allocating and coupling, until no lane's need moves.
func (m *model) settle(p *policy.Policy) {
	demands := make([]allocator.Demand, len(m.lanes))
	for i := range m.lanes {
		if l := &m.lanes[i]; l.isHungry() {
			l.need = units.Unlimited
		} else {
			l.need = l.before.usage
		}
	}
	for round := range modelRounds {
		if round > 0 {
			moved := m.couple()
			if !moved {
				return
			}
		}
		for i, l := range m.lanes {
			demands[i] = l.Demand
			demands[i].Rate = l.need.Scale(demand.Room)
		}
		allocations, _ := m.allocator.Allocate(p, demands) // This cannot fail, because all lanes are endpoints of p.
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
		talksToItself := min(own.before, other.before) > max(own.before, other.before).Scale(balancedRatio)
		if !talksToItself {
			continue
		}
		need := l.coupledNeed(own, other)
		low, high := min(need, l.need), max(need, l.need)
		if high-low > low/settledPart {
			moved = true
		}
		l.need = need
	}
	return moved
}

// coupledNeed returns what a lane would use, given that its own side carries the same traffic as the other.
func (l *modelLane) coupledNeed(own, other side) units.Rate {
	switch {
	case l.isHungry() && other.limited && own.hungryAfter > 0:
		// The hungry lanes share what the other side's limit leaves beyond the steady ones.
		left := max(other.after-own.steadyBefore, 0)
		return l.usage().Scale(float64(left) / float64(own.hungryAfter))
	case l.isHungry():
		return units.Unlimited
	case !own.hungry && (other.hungry || other.limited):
		// The other side sets the pace, and this side follows in proportion.
		return l.before.usage.Scale(float64(other.after) / float64(own.before))
	}
	return l.before.usage
}

// sides adds up the lanes of each circuit, by direction.
func (m *model) sides() map[circuit]*[2]side {
	sides := map[circuit]*[2]side{}
	for i := range m.lanes {
		l := &m.lanes[i]
		key := circuit{l.Service, l.InRack}
		if sides[key] == nil {
			sides[key] = new([2]side)
		}
		s := &sides[key][l.Direction]
		s.before = s.before.Add(l.before.usage)
		s.after = s.after.Add(l.usage())
		s.limited = s.limited || l.got.Limited
		if l.isHungry() {
			s.hungry = true
			s.hungryAfter = s.hungryAfter.Add(l.usage())
		} else {
			s.steadyBefore = s.steadyBefore.Add(l.before.usage)
		}
	}
	return sides
}
