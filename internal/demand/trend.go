package demand

import (
	"math"
	"time"

	"github.com/parley-sdn/parley/units"
)

// A trend tells the ups and downs of bursty traffic from a change of its level. Room for each up would mostly lie idle.
type trend struct {
	mean, last, step float64
	// wobble is the usual part of a step that the next takes back. A climb has none.
	wobble float64
	astray bool // the last rate was further from the mean than the wobble explains
}

// follow takes the rate over some time. If that is just one more wobble of a bursty lane, it returns the mean.
func (t *trend) follow(elapsed time.Duration, measured units.Rate) (mean units.Rate, bursty bool) {
	const memory, samples, band, least = 3 * time.Second, 8, 6, 0.03
	rate, swing := float64(measured), 0.0
	step := rate - t.last
	if step*t.step < 0 {
		swing = min(math.Abs(step), math.Abs(t.step))
	}
	astray := math.Abs(rate-t.mean) > band*t.wobble
	if t.mean += (rate - t.mean) * min(elapsed.Seconds()/memory.Seconds(), 1); astray && t.astray {
		t.mean = rate
	}
	t.last, t.step, t.astray, t.wobble = rate, step, astray, t.wobble+(swing-t.wobble)/samples
	return units.Rate(t.mean), !astray && t.wobble > least*t.mean
}
