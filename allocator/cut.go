package allocator

import (
	"math"

	"github.com/parley-sdn/parley/units"
)

// A cut that moves by no more than this has settled, up to rounding.
const roundingSlack units.Rate = 4

// A cut is what a scope granted a flow, if that was less than it asked.
//
// Two scopes of nearly equal capacity that disagree creep towards their answer
// by the difference in each round. So a cut that holds its course leaps ahead,
// and the rounds that follow correct it.
type cut struct {
	rate  units.Rate // Unlimited if the flow was not cut
	step  float64    // how far it moved in the last round
	ratio float64    // of that step to the one before
	reach float64    // the longest leap it may take, signed like its last; it grows on a straight and shrinks at a turn
}

// move sets the cut and reports whether that is a change.
func (c *cut) move(rate units.Rate, damped bool) bool {
	before := *c
	*c = cut{rate: rate, reach: before.reach}
	if rate == units.Unlimited || before.rate == units.Unlimited {
		return rate != before.rate
	}
	c.step = float64(rate - before.rate)
	if math.Abs(c.step) <= float64(roundingSlack) {
		return false
	}
	if damped {
		c.rate, c.step = (rate+before.rate)/2, c.step/2
	}
	c.ratio = c.step / before.step
	if c.ratio > 0.5 && math.Abs(c.ratio-before.ratio) < 0.02 {
		c.leap()
	}
	return true
}

func (c *cut) leap() {
	switch {
	case c.reach == 0:
		c.reach = math.Copysign(float64(c.rate)/2, c.step) + 8*c.step
	case c.reach*c.step < 0:
		c.reach /= -4
	default:
		c.reach *= 2
	}
	steps := c.reach / c.step
	if c.ratio < 1 {
		steps = min(steps, c.ratio/(1-c.ratio)) // where the series would end
	}
	*c = cut{rate: units.Rate(min(max(float64(c.rate)+steps*c.step, 0), 1<<62)), reach: c.reach}
}
