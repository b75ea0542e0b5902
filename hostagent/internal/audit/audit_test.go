package audit

import (
	"math"
	"testing"
	"time"
)

// firstAlarm feeds a Gap for two minutes, and returns the second in which it first opens, or 0.
func firstAlarm(counts func(second float64) (all, accounted float64)) int {
	var g Gap
	for second := 1; second <= 120; second++ {
		all, accounted := counts(float64(second))
		g.Add(time.Second, all, accounted)
		if g.Rate() > 0 {
			return second
		}
	}
	return 0
}

func TestHowSoonAGapShows(t *testing.T) {
	for accounted, want := range map[float64]int{0: 3, 50: 5, 80: 12, 98: 0, 110: 0} {
		if got := firstAlarm(func(float64) (float64, float64) { return 100, accounted }); got != want {
			t.Errorf("with %v%% accounted for, it opens in second %d, want %d", accounted, got, want)
		}
	}
}

func TestALateCounterIsNoGap(t *testing.T) {
	for period := 0.1; period <= 2.5; period += 0.05 {
		counter := func(second float64) float64 { return 100 * period * math.Floor(second/period) }
		got := firstAlarm(func(second float64) (float64, float64) { return counter(second) - counter(second-1), 100 })
		if got != 0 {
			t.Errorf("a counter that moves every %.2f s opens a gap in second %d", period, got)
		}
	}
}

func TestABurstThatIsSoonRepairedIsNoGap(t *testing.T) {
	got := firstAlarm(func(second float64) (float64, float64) {
		if int(second)%10 < 2 {
			return 1000, 5
		}
		return 5, 5
	})
	if got != 0 {
		t.Errorf("it opens in second %d", got)
	}
}

func TestAGapTellsItsRateAndCloses(t *testing.T) {
	var g Gap
	for range 60 {
		g.Add(time.Second, 100, 0)
	}
	if math.Abs(g.Rate()-97) > 1 {
		t.Errorf("%v goes missing", g.Rate())
	}
	for range 3 {
		g.Add(time.Second, 100, 100)
	}
	if g.Rate() != 0 {
		t.Error("it is still open")
	}
}
