package lane

import "math"

const (
	// jitterSamples is about how many of the latest rates the jitter is averaged over.
	jitterSamples = 8
	// Few rates of random traffic lie further from their mean than this multiple of the average swing.
	swingsToBound = 6
)

// Jitter tells the ups and downs of bursty traffic from a change of its level. It measures swings:
// the part of a change in the rate that the next change takes back. A steady climb has none.
// The zero value is ready.
type Jitter struct {
	lastRate, lastChange float64
	averageSwing         float64
}

// Follow takes the next rate.
func (j *Jitter) Follow(rate float64) {
	change := rate - j.lastRate
	swing := 0.0
	if hasTurned := change*j.lastChange < 0; hasTurned {
		swing = min(math.Abs(change), math.Abs(j.lastChange))
	}
	j.lastRate = rate
	j.lastChange = change
	j.averageSwing += (swing - j.averageSwing) / jitterSamples
}

// Bound returns how far from their mean the rates lie, but for a rare one.
func (j *Jitter) Bound() float64 { return swingsToBound * j.averageSwing }
