package machine

import (
	"cmp"
	"time"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/units"
)

// Meter is the settings of a rate meter.
type Meter struct {
	Capacity units.Rate // 0 drops all
	Interval time.Duration
	Burst    units.Size // what may arrive above the capacity before senders are held back
	Sample   units.Size
}

const (
	// An interval holds about a hundred full packets, or its rate would be noise.
	// Where that would take longer than slow, a quarter of them must do.
	intervalSize    = 150 * units.KB
	slow            = 50 * time.Millisecond
	longestInterval = time.Second
	// And it is several round trips of the feedback, or the meter would overshoot.
	roundTrips = 4
	// On a slow link, sampling gets denser, so that senders hear in each interval.
	leastSamples = 16
)

// MeterFor returns the settings of a service's meter at a capacity.
func MeterFor(tuning *agentpb.Tuning, s *agentpb.Service, capacity units.Rate, roundTrip time.Duration) Meter {
	filling := time.Duration(8 * float64(intervalSize) / float64(max(capacity, units.Kbit)) * float64(time.Second))
	least := time.Duration(cmp.Or(s.GetMeterIntervalNs(), tuning.GetMeterIntervalNs()))
	interval := max(least, min(filling, max(slow, filling/4), longestInterval), roundTrips*roundTrip)
	return Meter{
		Capacity: capacity, Interval: interval,
		Burst:  cmp.Or(units.Size(s.GetBurstBytes()), capacity.Over(interval)/2),
		Sample: max(min(units.Size(tuning.GetSampleBytes()), capacity.Over(interval)/leastSamples), 1),
	}
}
