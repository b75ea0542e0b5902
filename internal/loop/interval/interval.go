// Package interval sizes spans of time: for a rate meter, and for people.
package interval

import (
	"time"

	"github.com/parley-sdn/parley/units"
)

// For returns the shortest interval of a meter whose rate is more than noise. It holds
// about a hundred full packets. Where that would be slow, a quarter of them must do.
func For(capacity units.Rate) time.Duration {
	const size, slow, longest = 150 * units.KB, 50 * time.Millisecond, time.Second
	filling := time.Duration(8 * float64(size) / float64(max(capacity, units.Kbit)) * float64(time.Second))
	return min(filling, max(slow, filling/4), longest)
}

// RoundUp keeps four digits, so that a deadline which a message suggests can be met.
func RoundUp(d time.Duration) time.Duration {
	unit := time.Duration(1)
	for d/unit >= 1e4 {
		unit *= 10
	}
	return max((d+unit-1)/unit*unit, d)
}
