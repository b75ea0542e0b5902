package demand

import (
	"math/rand/v2"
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
