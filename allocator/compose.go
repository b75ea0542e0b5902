package allocator

import "github.com/parley-sdn/parley/units"

// The scopes are composed by iteration. In turn, each shares out its capacity
// against the demands as the other scopes have cut them, and states its own
// cuts. When no cut moves, every flow has its fair share in the scope that
// cuts it, and what it cannot use in the others has gone to its neighbours.

const (
	// The cuts of three scopes can oscillate. Damping stops that but defeats
	// extrapolation, so it is switched on and off after every phaseRounds rounds.
	phaseRounds = 40
	// maxRounds bounds the work for scopes that never settle.
	maxRounds = 400
)

// composer holds the scratch space of the iteration.
type composer struct {
	asked, granted, rates []units.Rate // by flow
}

// compose returns the rate of each flow. The result is valid until the next call.
func (c *composer) compose(scopes *[3]scope, demands []Demand) []units.Rate {
	for round := 0; ; round++ {
		c.rates = c.rates[:0]
		for _, d := range demands {
			c.rates = append(c.rates, d.Rate)
		}
		damped := round/phaseRounds%2 == 1
		moved := false
		for i := range scopes {
			if c.turn(scopes, i, demands, damped) {
				moved = true
			}
			if round == 0 {
				breakTies(scopes, i)
			}
		}
		if !moved || round == maxRounds {
			topUp(scopes, demands, c.rates)
			return c.rates
		}
	}
}

// turn lets one scope decide, lowers c.rates to fit it, and reports whether its cuts moved.
func (c *composer) turn(scopes *[3]scope, turn int, demands []Demand, damped bool) (moved bool) {
	s := &scopes[turn]
	second, third := &scopes[(turn+1)%3], &scopes[(turn+2)%3]
	c.asked = c.asked[:0]
	for flow, d := range demands {
		c.asked = append(c.asked, min(d.Rate, second.cuts[flow].rate, third.cuts[flow].rate))
	}
	c.granted = append(c.granted[:0], c.asked...)
	s.Share(c.granted)
	for flow, rate := range c.granted {
		c.rates[flow] = min(c.rates[flow], rate)
		if rate == c.asked[flow] {
			rate = units.Unlimited
		}
		if s.cuts[flow].move(rate, damped) {
			moved = true
		}
	}
	return moved
}

// breakTies withdraws a scope's first cuts where a later scope has a higher precedence.
// When two scopes have the same capacity, any division that the first makes
// also suits the second. A rack's guarantee should not lose such a tie to a
// host's mere equal shares.
func breakTies(scopes *[3]scope, turn int) {
	s := &scopes[turn]
	for later := turn + 1; later < len(scopes); later++ {
		for flow := range s.cuts {
			if s.precedenceOf(flow) < scopes[later].precedenceOf(flow) {
				s.cuts[flow].rate = units.Unlimited
			}
		}
	}
}

// topUp raises each flow until its demand is met or something on its way is
// full. That makes the result exact, though the iteration is not.
func topUp(scopes *[3]scope, demands []Demand, rates []units.Rate) {
	for i := range scopes {
		scopes[i].Book(rates)
	}
	for flow, d := range demands {
		more := d.Rate - rates[flow]
		for i := 0; i < len(scopes) && more > 0; i++ {
			_, room := scopes[i].Tightest(flow)
			more = min(more, room)
		}
		for i := 0; i < len(scopes) && more > 0; i++ {
			scopes[i].Raise(flow, more)
		}
		rates[flow] += more
	}
}
