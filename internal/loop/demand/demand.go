// Package demand estimates what a lane would send if nothing held it back.
// Its usage does not tell: that of a limited lane only echoes the limit.
package demand

import (
	"time"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/units"
)

const (
	// A lane that uses this much of its limit is taken to want more.
	filled = 0.9
	// Room is what a steady lane is given above its usage.
	Room = 1.07
	// It keeps its estimate while that is within these bounds, so that noise in its usage moves nobody's share.
	leastRoom, mostRoom = 1.02, 1.15
	// A growing lane is expected to go on for this many observations, but at most to double.
	foresight = 3
)

// Estimate follows one lane. The zero value is that of an idle one.
type Estimate struct {
	Rate  units.Rate
	Usage lane.Usage
	// Limit is the one in force, or 0 if there is none. The caller keeps it.
	Limit units.Rate

	observed time.Time
	trend    trend
}

// Observe takes the usage that was measured at a time. The same again changes nothing.
func (e *Estimate) Observe(at time.Time, u lane.Usage) {
	if at.Equal(e.observed) {
		return
	}
	elapsed, growth := at.Sub(e.observed).Abs(), u.Rate-min(e.Usage.Rate, u.Rate)
	if e.Usage.Rate > 0 && elapsed > time.Second { // or late rounds would raise every estimate
		growth = growth.Scale(1 / elapsed.Seconds())
	}
	mean, bursty := e.trend.follow(elapsed, u.Rate)
	e.observed, e.Usage = at, u
	switch {
	case u.Hungry || e.Limit > 0 && u.Rate >= e.Limit.Scale(filled):
		e.Rate = units.Unlimited
	case bursty:
		e.Rate = mean.Scale(leastRoom)
	case u.Rate.Scale(leastRoom) <= e.Rate && e.Rate <= u.Rate.Scale(mostRoom):
	default:
		e.Rate = min(u.Rate.Scale(Room).Add(growth.Scale(foresight)), u.Rate.Scale(2))
	}
}
