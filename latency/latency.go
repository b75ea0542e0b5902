// Package latency relates the load on a queue to the time that a flow takes
// through it: by a worst-case bound, by the M/M/1 model, and by simulation.
// Loads and percentiles are fractions, such as 0.8 and 0.99.
//
// Bound and MM1 both divide a flow's time through an idle queue by 1 − load, so each can be
// solved for the time, the load or the capacity. Simulation takes any distribution of flow sizes.
//
// No model counts round trips or TCP's slow start. A deadline that cannot be met gives
// a MissError, and the time through an overloaded queue is Never.
package latency

import (
	"fmt"
	"math"
	"time"

	"github.com/parley-sdn/parley/internal/loop/interval"
	"github.com/parley-sdn/parley/units"
)

// Bound is the (σ, ρ) bound on any flow of a size, whatever the arrivals and
// the order of service: (σ + Size) / (C × (1 − ρ)).
type Bound struct {
	Size units.Size
	// σ is the larger of Burst and what the capacity carries during Convergence.
	Convergence time.Duration
	Burst       units.Size
}

// Time returns how long a flow takes at most.
func (b Bound) Time(capacity units.Rate, load float64) time.Duration {
	return underLoad(b.idle(capacity), load)
}

// HighestLoad returns the load up to which a flow meets a deadline.
func (b Bound) HighestLoad(capacity units.Rate, within time.Duration) (float64, error) {
	return highestLoad(b.idle(capacity), within)
}

// LeastCapacity returns the capacity from which on a flow meets a deadline.
func (b Bound) LeastCapacity(load float64, within time.Duration) (units.Rate, error) {
	budget := within.Seconds() * (1 - load)
	if budget <= b.Convergence.Seconds() {
		return 0, &MissError{within, underLoad(b.Convergence.Seconds(), load), "at any capacity"}
	}
	// σ is the larger of two terms, so the capacity must suffice for each.
	forConvergence := bits(b.Size) / (budget - b.Convergence.Seconds())
	forBurst := bits(b.Size+b.Burst) / budget
	return roundUp(max(forConvergence, forBurst)), nil
}

// idle returns the bound at a load of 0.
func (b Bound) idle(capacity units.Rate) (seconds float64) {
	backlog := max(b.Convergence.Seconds(), bits(b.Burst)/float64(capacity))
	return backlog + bits(b.Size)/float64(capacity)
}

// MM1 is a percentile of the flows that arrive as a Poisson process, have
// exponential sizes with a mean of Size, and are served in order.
type MM1 struct {
	Size       units.Size
	Percentile float64
}

// Time returns how long the flow at the percentile takes.
func (m MM1) Time(capacity units.Rate, load float64) time.Duration {
	return underLoad(m.work()/float64(capacity), load)
}

// HighestLoad returns the load up to which the percentile meets a deadline.
func (m MM1) HighestLoad(capacity units.Rate, within time.Duration) (float64, error) {
	return highestLoad(m.work()/float64(capacity), within)
}

// LeastCapacity returns the capacity from which on the percentile meets a deadline.
func (m MM1) LeastCapacity(load float64, within time.Duration) (units.Rate, error) {
	if load >= 1 {
		return 0, &MissError{within, Never, "at any capacity"}
	}
	return roundUp(m.work() / (within.Seconds() * (1 - load))), nil
}

// work returns the size in bits of the flow at the percentile.
func (m MM1) work() float64 { return -math.Log1p(-m.Percentile) * bits(m.Size) }

// Never is the time through a queue whose load is 1 or more.
const Never time.Duration = math.MaxInt64

// MissError means that a deadline cannot be met.
type MissError struct {
	Within, Best time.Duration
	condition    string
}

func (e *MissError) Error() string {
	return fmt.Sprintf("%v cannot be met %s; the best possible is %v", e.Within, e.condition, interval.RoundUp(e.Best))
}

// underLoad returns the time of a flow that takes idle seconds at a load of 0.
func underLoad(idle, load float64) time.Duration {
	if load >= 1 {
		return Never
	}
	return duration(idle / (1 - load))
}

// highestLoad solves underLoad for the load.
func highestLoad(idle float64, within time.Duration) (float64, error) {
	if idle >= within.Seconds() {
		return 0, &MissError{within, duration(idle), "even with no load"}
	}
	return 1 - idle/within.Seconds(), nil
}

// duration converts seconds, and returns Never if they do not fit.
func duration(seconds float64) time.Duration {
	if ns := math.Round(seconds * 1e9); ns < float64(Never) {
		return time.Duration(ns)
	}
	return Never
}

func bits(s units.Size) float64 { return 8 * float64(s) }

// roundUp returns the next whole rate. Scale turns an overflow into Unlimited.
func roundUp(bps float64) units.Rate { return units.Rate(1).Scale(math.Ceil(bps)) }
