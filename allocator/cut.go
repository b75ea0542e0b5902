package allocator

import (
	"math"

	"github.com/parley-sdn/parley/units"
)

const (
	// roundingSlack is how far rounding alone may move a cut that has settled.
	roundingSlack units.Rate = 4

	// A cut is extrapolated if its steps form a geometric series that converges slowly or not at all.
	// That means that their ratio is above slowRatio, and changes by less than ratioTolerance.
	slowRatio      = 0.5
	ratioTolerance = 0.02

	// firstReachSteps is added to the first reach, so that even a cut near 0 can jump.
	firstReachSteps = 8
	// The reach grows while jumps fall short. It shrinks faster after an overshoot, so that the jumps converge.
	reachGrowth = 2
	reachShrink = 4

	// largestCut keeps an extrapolated cut from overflowing a Rate.
	largestCut = 1 << 62
)

// A cut is what a scope granted a flow, if that was less than it asked.
//
// Two scopes of nearly equal capacity that disagree creep towards their answer
// by the difference in each round. So a cut that keeps moving the same way is
// extrapolated, and the rounds that follow correct it.
type cut struct {
	rate  units.Rate // Unlimited if the flow was not cut
	step  float64    // how far it moved in the last round
	ratio float64    // of that step to the one before
	reach float64    // the longest jump that extrapolation may make, with the sign of the last jump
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
		c.rate = (rate + before.rate) / 2
		c.step /= 2
	}
	c.ratio = c.step / before.step
	if c.ratio > slowRatio && math.Abs(c.ratio-before.ratio) < ratioTolerance {
		c.extrapolate()
	}
	return true
}

// extrapolate moves the cut to where its steps are heading, but no further than its reach.
func (c *cut) extrapolate() {
	switch {
	case c.reach == 0:
		c.reach = math.Copysign(float64(c.rate)/2, c.step) + firstReachSteps*c.step
	case c.reach*c.step < 0: // The last jump overshot.
		c.reach /= -reachShrink
	default:
		c.reach *= reachGrowth
	}
	steps := c.reach / c.step
	if c.ratio < 1 {
		restOfSeries := c.ratio / (1 - c.ratio)
		steps = min(steps, restOfSeries)
	}
	target := float64(c.rate) + steps*c.step
	*c = cut{rate: units.Rate(min(max(target, 0), largestCut)), reach: c.reach}
}
