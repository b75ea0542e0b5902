package demand

import (
	"math"
	"time"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/units"
)

// A trend follows the mean of a bursty lane. Room for each of its ups would mostly lie idle.
type trend struct {
	mean   float64
	wobble lane.Wobble
	astray bool // the last rate was further from the mean than the wobble explains
}

// follow takes the rate over some time. If that is just one more wobble of a bursty lane, it returns the mean.
func (t *trend) follow(elapsed time.Duration, measured units.Rate) (mean units.Rate, bursty bool) {
	const memory, leastReach = 3 * time.Second, 0.18
	rate := float64(measured)
	astray := math.Abs(rate-t.mean) > t.wobble.Reach()
	t.mean += (rate - t.mean) * min(elapsed.Seconds()/memory.Seconds(), 1)
	if astray && t.astray {
		t.mean = rate
	}
	t.wobble.Follow(rate)
	t.astray = astray
	return units.Rate(t.mean), !astray && t.wobble.Reach() > leastReach*t.mean
}
