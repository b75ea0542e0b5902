// Package interval sizes spans of time: for a rate meter, and for people.
package interval

import (
	"time"

	"github.com/parley-sdn/parley/units"
)

const (
	// A rate that is measured over about a hundred full packets is more than noise.
	enoughBytes = 150 * units.KB
	// An interval longer than this makes a meter slow to react. It then makes do with a quarter of those bytes.
	slow = 50 * time.Millisecond
	// longest keeps the interval of the lowest rates within the time between two reports.
	longest = time.Second
)

// For returns the shortest interval over which a meter with some capacity can measure a rate.
func For(capacity units.Rate) time.Duration {
	seconds := 8 * float64(enoughBytes) / float64(max(capacity, units.Kbit))
	enough := time.Duration(seconds * float64(time.Second))
	return min(enough, max(slow, enough/4), longest)
}

// RoundUp keeps four digits, so that a deadline which a message suggests can be met.
func RoundUp(d time.Duration) time.Duration {
	unit := time.Duration(1)
	for d/unit >= 1e4 {
		unit *= 10
	}
	return max((d+unit-1)/unit*unit, d)
}
