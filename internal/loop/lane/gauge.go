package lane

import (
	"slices"
	"time"

	"github.com/parley-sdn/parley/units"
)

// Tuning suits a Gauge to its source.
type Tuning struct {
	Window time.Duration // the rate is an average over this, or since the last jump
	Hold   time.Duration // hunger outlasts its last sign by this, or by a third of it in silence
	Lull   time.Duration // this much silence ends it too, if many frames were due in that time
	Noise  units.Rate    // a smaller change is never a jump
}

// Gauge turns readings of a byte counter into a Usage that is steady under
// steady load and yet follows a jump at once. The zero value is ready.
type Gauge struct {
	Usage
	samples         []sample // oldest first
	wobble          Wobble
	sagging         bool    // the last interval was well below the average
	pressure        float64 // the part of the last second in which a limiter was at work
	started         time.Time
	pressed, active time.Duration // since then
}

type sample struct {
	at    time.Duration // likewise
	bytes units.Size
}

func (from sample) rateTo(to sample) units.Rate { return (to.bytes - from.bytes).Per(to.at - from.at) }

// Start tells a new gauge when its counter was zero.
func (g *Gauge) Start(at time.Time) {
	const never = -time.Hour
	g.started, g.pressed, g.active, g.samples = at, never, never, append(g.samples[:0], sample{})
}

// Add records the bytes sent since the last call and whether a limiter pressed
// on them. It reports whether the usage jumped.
func (g *Gauge) Add(at time.Time, sent units.Size, pressed bool, t Tuning) (jumped bool) {
	if len(g.samples) == 0 {
		g.Start(at)
		return false
	}
	now, last := at.Sub(g.started), g.samples[len(g.samples)-1]
	next := sample{now, last.bytes + sent}
	rate := last.rateTo(next)

	if pressed {
		g.pressed = now
	}
	if pressed || sent > 0 {
		g.active = now
	}
	const manyFrames = 30 * units.KB
	quiet := now - g.active
	wasHungry, silent := g.Hungry, quiet >= t.Hold/3 || quiet >= t.Lull && g.Rate.Over(quiet) >= manyFrames
	g.Hungry = now-g.pressed < t.Hold && !silent

	// A lull must last for two intervals: one may be a sender's hiccup.
	reach := units.Rate(g.wobble.Reach())
	sagging := rate.Add(t.Noise) < min(g.Rate.Scale(0.75), g.Rate-reach/2)
	jumped = rate > max(g.Rate.Scale(1.25), g.Rate.Add(reach)).Add(t.Noise) || sagging && g.sagging
	g.wobble.Follow(float64(rate))
	// Others are waiting for the share of a hungry lane that has stopped, however small it is.
	jumped = jumped || wasHungry && silent
	g.sagging = sagging && !jumped
	stale := 0
	for stale+1 < len(g.samples) && (jumped || now-g.samples[stale+1].at >= t.Window) {
		stale++
	}
	g.samples = append(slices.Delete(g.samples, 0, stale), next)
	g.Rate = g.samples[0].rateTo(next)

	return jumped || g.Hungry != wasHungry
}

// AddPressure follows Add, and tells whether a limiter was at work during the same time. It sets Sustained.
func (g *Gauge) AddPressure(elapsed time.Duration, wasLimited bool) {
	// Bursts are limited for a reading or two of every few, and a flow that is held back in nearly all.
	const window, most = time.Second, 0.7
	weight := min(float64(elapsed)/float64(window), 1)
	g.pressure *= 1 - weight
	if wasLimited {
		g.pressure += weight
	}
	g.Sustained = g.Hungry && g.pressure >= most
}

// MayHaveStopped reports whether the lane is hungry, and yet has just sent much less than before.
func (g *Gauge) MayHaveStopped() bool { return g.Hungry && g.sagging }

// Growth returns how much a counter grew. One that went back was reset, and
// what it had counted until then is unknown.
func Growth[T uint32 | uint64](before, after T) T {
	if after < before {
		return 0
	}
	return after - before
}
