package latency

import (
	"errors"
	"fmt"
	"math"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/parley-sdn/parley/internal/testkit/seeded"
	"github.com/parley-sdn/parley/units"
)

const link, convergence = 10 * units.Gbit, 7500 * time.Microsecond

func TestThePapersFigures(t *testing.T) {
	var got string
	for _, size := range []units.Size{200 * units.KB, units.MB} {
		for _, load := range []float64{0.15, 0.5, 0.7, 0.8} {
			got += fmt.Sprintf("%.2f ", 1e3*Bound{Size: size, Convergence: convergence}.Time(link, load).Seconds())
		}
	}
	got += fmt.Sprintf("%.1f", 1e3*MM1{units.MB, 0.99}.Time(link, 0.8).Seconds())
	if want := "9.01 15.32 25.53 38.30 9.76 16.60 27.67 41.50 18.4"; got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestInversesInvert(t *testing.T) {
	type model interface {
		Time(units.Rate, float64) time.Duration
		HighestLoad(units.Rate, time.Duration) (float64, error)
		LeastCapacity(float64, time.Duration) (units.Rate, error)
	}
	seeded.Check(t, 200, func(t *rapid.T) {
		size := units.Size(rapid.IntRange(1e5, 1e8).Draw(t, "size"))
		capacity, load := units.Rate(rapid.IntRange(1e6, 1e11).Draw(t, "capacity")), rapid.Float64Range(0.01, 0.99).Draw(t, "load")
		for _, m := range []model{MM1{size, 0.99}, Bound{size, convergence, units.Size(rapid.IntRange(0, 1e8).Draw(t, "burst"))}} {
			within := m.Time(capacity, load)
			if got, err := m.HighestLoad(capacity, within); err != nil || math.Abs(got-load) > 1e-3 {
				t.Fatalf("%v: the highest load is %v, %v", m, got, err)
			}
			if got, err := m.LeastCapacity(load, within); err != nil || math.Abs(float64(got)/float64(capacity)-1) > 1e-3 {
				t.Fatalf("%v: the least capacity is %v, %v", m, got, err)
			}
		}
	})
}

func TestAMissNamesTheBest(t *testing.T) {
	b := Bound{Size: 200 * units.KB, Convergence: convergence}
	_, byLoad := b.HighestLoad(link, 5*time.Millisecond)
	_, byCapacity := b.LeastCapacity(0.5, 10*time.Millisecond)
	for err, want := range map[error]time.Duration{byLoad: 7660 * time.Microsecond, byCapacity: 15 * time.Millisecond} {
		if miss, ok := errors.AsType[*MissError](err); !ok || miss.Best != want {
			t.Errorf("got %v, want a best of %v", err, want)
		}
	}
}

func TestTheSimulationAgreesWithTheory(t *testing.T) {
	var exponential Distribution
	for size := 0.0; size < 15e6; size += 2e4 {
		exponential = append(exponential, Point{size, -math.Expm1(-size / 1e6)})
	}
	s := Simulation{Sizes: append(exponential, Point{15e6, 1}), Offered: 5 * units.Gbit, Percentile: 0.99, Flows: 100_000, InOrder: true}
	want := MM1{units.MB, 0.99}.Time(link, 0.5)
	if got := s.Time(link); math.Abs(float64(got)/float64(want)-1) > 0.05 {
		t.Errorf("the p99 is %v, and M/M/1 gives %v", got, want)
	}
	if got := s.LeastCapacity(want); math.Abs(float64(got)/float64(link)-1) > 0.03 || s.Time(got) > want || s.Time(got.Scale(0.99)) <= want {
		t.Errorf("the least capacity is %v", got)
	}

	// With fair sharing, the mean is size / (capacity − offered) for any distribution.
	s.Sizes = Distribution{{1e3, 0.7}, {1e6, 0.7}, {2e6, 1}}
	var total float64
	for _, seconds := range serveFairly(s.trace(), float64(link)) {
		total += seconds
	}
	if got, want := total/float64(s.Flows), 8*450700/5e9; math.Abs(got/want-1) > 0.05 {
		t.Errorf("the mean is %v s, want %v", got, want)
	}
}
