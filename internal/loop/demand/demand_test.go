package demand

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/units"
)

func TestABurstyLaneHoldsLittleIdleAndYetAJumpIsFollowed(t *testing.T) {
	const mean, reports = 10 * units.Mbit, 400
	var e Estimate
	var sum units.Rate
	now, random := time.Now(), rand.New(rand.NewPCG(1, 1))
	observe := func(rate units.Rate) units.Rate {
		now = now.Add(250 * time.Millisecond)
		e.Observe(now, lane.Usage{Rate: rate})
		return e.Rate
	}
	for range reports {
		sum += observe(mean.Scale(max(1+0.3*random.NormFloat64(), 0.1)))
	}
	if held := sum / reports; held < mean.Scale(0.97) || held > mean.Scale(1.2) {
		t.Errorf("it holds %v for a mean of %v", held, mean)
	}
	for range 8 {
		if got := observe(5 * mean); got < 5*mean {
			t.Fatalf("after a jump to %v, the estimate is %v", 5*mean, got)
		}
	}
}

// after returns the estimate, in Mbit/s, after a steady 10 Mbit/s and then some more rates, one in each period.
func after(limit units.Rate, period time.Duration, rates ...float64) float64 {
	e, now := Estimate{Limit: limit}, time.Unix(1e9, 0)
	for _, rate := range append([]float64{10, 10, 10}, rates...) {
		now = now.Add(period)
		e.Observe(now, lane.Usage{Rate: units.Mbit.Scale(rate)})
	}
	if e.Rate == units.Unlimited {
		return math.Inf(1)
	}
	return math.Round(100*float64(e.Rate)/float64(units.Mbit)) / 100
}

func TestEachRuleOfTheEstimate(t *testing.T) {
	for name, tc := range map[string]struct{ got, want float64 }{
		"a steady lane has room":           {after(0, time.Second), 10.7},
		"a small rise moves nothing":       {after(0, time.Second, 10.4), 10.7},
		"nor does a small fall":            {after(0, time.Second, 9.4), 10.7},
		"a larger fall frees the rest":     {after(0, time.Second, 9), 9.63},
		"a rise is expected to go on":      {after(0, time.Second, 11), 14.77},
		"but at most to double":            {after(0, time.Second, 30), 60},
		"a late round sees no steeper one": {after(0, 4*time.Second, 14), 17.98},
		"a lane near its limit wants more": {after(11*units.Mbit, time.Second), math.Inf(1)},
		"one that is well under it not":    {after(12*units.Mbit, time.Second), 10.7},
	} {
		if tc.got != tc.want {
			t.Errorf("%s: %v Mbit/s, want %v", name, tc.got, tc.want)
		}
	}
}

func TestTheMeanOfABurstyLane(t *testing.T) {
	swings := slices.Repeat([]float64{7, 13}, 10)
	if got := after(0, 250*time.Millisecond, swings...); got < 9.5 || got > 10.6 {
		t.Errorf("swings from 7 to 13 give %v", got)
	}
	// The jump adds to the jitter, and the new level could soon pass for one more swing around the old mean.
	if got := after(0, 250*time.Millisecond, slices.Concat(swings, []float64{45, 45, 39, 51, 39, 51, 39, 51, 39, 51, 39, 51})...); got < 42 {
		t.Errorf("swings around 45 give %v", got)
	}
	if got := after(0, time.Second, slices.Repeat([]float64{9.9, 10.1}, 10)...); got != 10.7 {
		t.Errorf("a lane that is all but steady has %v, and too little room", got)
	}
}
