package demand

import (
	"math"
	"time"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/units"
)

const (
	// meanWindow is the time over which the mean is taken. It covers a few reports.
	meanWindow = 3 * time.Second
	// A lane is bursty if its rate swings further from its mean than this part of it. For smaller swings,
	// room for the peaks costs little, and the estimate follows the usage.
	leastJitter = 0.18
)

// A burstyMean follows the mean rate of a lane that sends in bursts. Room for each of its peaks would mostly lie idle.
type burstyMean struct {
	mean       float64
	jitter     lane.Jitter
	wasOutlier bool // the last rate was further from the mean than the jitter explains
}

// follow takes the rate over some time. It returns the mean, and whether the rate is just one more swing of a bursty lane.
func (m *burstyMean) follow(elapsed time.Duration, measured units.Rate) (mean units.Rate, isBursty bool) {
	rate := float64(measured)
	isOutlier := math.Abs(rate-m.mean) > m.jitter.Bound()
	weight := min(elapsed.Seconds()/meanWindow.Seconds(), 1)
	m.mean += (rate - m.mean) * weight
	if isOutlier && m.wasOutlier { // two in a row are a new level
		m.mean = rate
	}
	m.jitter.Follow(rate)
	m.wasOutlier = isOutlier
	return units.Rate(m.mean), !isOutlier && m.jitter.Bound() > leastJitter*m.mean
}
