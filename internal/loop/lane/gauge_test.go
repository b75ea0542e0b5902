package lane_test

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/units"
)

// feed gives a gauge one rate in Mbit/s for each 100 ms. A negative one is pressed.
func feed(rates ...int) (usage []lane.Usage, jumps []int) {
	const tick = 100 * time.Millisecond
	var g lane.Gauge
	now := time.Unix(1e9, 0)
	g.Start(now)
	for i, r := range rates {
		now = now.Add(tick)
		sent := (units.Rate(max(r, -r)) * units.Mbit).Over(tick)
		if g.Add(now, sent, r < 0, lane.Tuning{Window: time.Second, Hold: 450 * time.Millisecond, Lull: 90 * time.Millisecond, Noise: units.Mbit}) {
			jumps = append(jumps, i)
		}
		usage = append(usage, g.Usage)
	}
	return usage, jumps
}

func TestJitterIsSmoothedAndAJumpIsNot(t *testing.T) {
	usage, jumps := feed(20, 22, 18, 22, 18, 22, 18, 0, 22, 18, 60, 60, 10, 10)
	if !slices.Equal(jumps, []int{0, 10, 13}) {
		t.Errorf("jumps at %v", jumps)
	}
	for i, want := range map[int]units.Rate{6: 20e6, 10: 60e6, 13: 10e6} {
		if usage[i].Rate != want {
			t.Errorf("after reading %d the rate is %v, want %v", i, usage[i].Rate, want)
		}
	}
}

func TestBurstsAreNoJumpsAndLeaveTheMeanTrue(t *testing.T) {
	random, rates := rand.New(rand.NewPCG(1, 1)), make([]int, 300)
	for i := range rates {
		rates[i] = random.IntN(21)
	}
	usage, jumps := feed(append(rates, 60)...)
	var sum units.Rate
	for _, u := range usage[:len(rates)] {
		sum += u.Rate
	}
	if mean := sum / 300; len(jumps) > 15 || jumps[len(jumps)-1] != len(rates) || mean < 9e6 || mean > 11e6 {
		t.Errorf("a mean of %v, and jumps at %v", mean, jumps)
	}
}

func TestHungerLingersUnlessTheLaneFallsSilent(t *testing.T) {
	usage, _ := feed(-30, 30, 30, 30, 30, 30, -30, 0, 0, 0)
	var got []bool
	for _, u := range usage {
		got = append(got, u.Hungry)
	}
	if want := []bool{true, true, true, true, true, false, true, false, false, false}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestASlowLaneMayMissATick(t *testing.T) {
	if usage, _ := feed(-1, -1, 0, 0); !usage[2].Hungry || usage[3].Hungry {
		t.Errorf("got %+v", usage)
	}
}

func TestACounterResetIsNotARate(t *testing.T) {
	if got := lane.Growth[uint64](1e9, 5); got != 0 {
		t.Errorf("grew by %d", got)
	}
}

func TestAHungryLaneThatStopsIsIdleAtOnceEvenBelowTheNoise(t *testing.T) {
	var g lane.Gauge
	tuning, now := lane.Tuning{Window: time.Second, Hold: 450 * time.Millisecond, Lull: 90 * time.Millisecond, Noise: units.Gbit}, time.Unix(1, 0)
	for i := range 12 {
		now = now.Add(100 * time.Millisecond)
		if i < 10 {
			g.Add(now, 10*units.KB, true, tuning)
		} else {
			g.Add(now, 0, false, tuning)
		}
	}
	if g.Usage != (lane.Usage{}) {
		t.Errorf("after 200 ms of silence: %+v", g.Usage)
	}
}

func TestHungerInBurstsIsNotSustained(t *testing.T) {
	for every, want := range map[int]bool{1: true, 2: false, 4: false} {
		var g lane.Gauge
		now := time.Unix(1e9, 0)
		g.Start(now)
		for tick := range 60 {
			now = now.Add(100 * time.Millisecond)
			g.Add(now, 100*units.KB, tick%every == 0, lane.Tuning{Window: time.Second, Hold: 450 * time.Millisecond})
			g.AddPressure(100*time.Millisecond, tick%every == 0)
			if tick >= 15 && (!g.Hungry || g.Sustained != want) {
				t.Fatalf("pressed in one tick of %d, it is %+v in tick %d", every, g.Usage, tick)
			}
		}
	}
}

func TestASmallFallOrARiseWithinTheNoiseIsNoJump(t *testing.T) {
	for _, rates := range [][]int{{20, 20, 20, 17, 17, 17}, {2, 2, 2, 3, 3}} {
		if _, jumps := feed(rates...); !slices.Equal(jumps, []int{0}) {
			t.Errorf("%v jumps at %v", rates, jumps)
		}
	}
}
