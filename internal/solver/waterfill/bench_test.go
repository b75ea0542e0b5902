package waterfill

import (
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/parley-sdn/parley/units"
)

// mixed returns n claims in random order: a quarter with a min, a quarter with
// a floor, three quarters with a cap or a finite demand, and weights from 1 to 8.
// About half of them end up on a flat part of their ramp.
func mixed(n int, seed uint64) (capacity units.Rate, claims []Claim) {
	r := rand.New(rand.NewPCG(seed, 1))
	claims = make([]Claim, 0, n)
	for range n {
		c := Claim{Demand: units.Unlimited, Weight: float64(1 + r.IntN(8))}
		if r.IntN(4) > 0 {
			c.Demand = units.Rate(r.Int64N(20e6))
		}
		if r.IntN(2) > 0 {
			c.Guarantee, c.Floor = units.Rate(r.Int64N(8e6)), r.IntN(2) > 0
		}
		claims = append(claims, c)
	}
	return units.Rate(n) * 6 * units.Mbit, claims
}

// sorter is the textbook water-fill, done with care: it sorts only the corners
// that it must, as flat values, and reuses its memory.
type sorter struct{ corners []corner }

type corner struct{ level, bend float64 }

func bit(b bool) int {
	if b {
		return 1
	}
	return 0
}

func (s *sorter) fill(capacity units.Rate, claims []Claim, out []units.Rate) {
	var total, slope, level float64
	s.corners = s.corners[:0]
	for i := range claims {
		c := &claims[i]
		low, high, base := c.bounds()
		total += float64(low)
		if low == high {
			continue
		}
		if low == base {
			slope += c.Weight
		} else {
			s.corners = append(s.corners, corner{float64(low) / c.Weight, c.Weight})
		}
		if high < capacity {
			s.corners = append(s.corners, corner{float64(high-base) / c.Weight, -c.Weight})
		}
	}
	slices.SortFunc(s.corners, func(a, b corner) int { return bit(a.level > b.level) - bit(a.level < b.level) })
	for _, c := range s.corners {
		next := total + slope*(c.level-level)
		if next > float64(capacity) {
			break
		}
		total, level, slope = next, c.level, slope+c.bend
	}
	if slope > 0 {
		level += (float64(capacity) - total) / slope
	}
	for i := range claims {
		low, high, base := claims[i].bounds()
		out[i] = min(max(base+units.Rate(claims[i].Weight*level), low), high)
	}
}

// BenchmarkLevel times the three cases in turn, so that noise hits them alike,
// and reports medians and their ratios.
func BenchmarkLevel(b *testing.B) {
	type filler func(units.Rate, []Claim, []units.Rate)
	cases := []struct {
		n     int
		fill  filler
		times []float64
	}{{n: 1e5, fill: new(Solver).Fill}, {n: 1e5, fill: new(sorter).fill}, {n: 1e6, fill: new(Solver).Fill}}
	out := make([]units.Rate, 1e6)
	for seed := uint64(0); b.Loop(); seed++ {
		for i := range cases {
			c := &cases[i]
			capacity, claims := mixed(c.n, seed)
			runtime.GC()
			c.fill(capacity, claims, out) // grows the scratch space
			start := time.Now()
			c.fill(capacity, claims, out)
			c.times = append(c.times, time.Since(start).Seconds()*1000)
		}
	}
	median := func(i int) float64 { return slices.Sorted(slices.Values(cases[i].times))[len(cases[i].times)/2] }
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(0), "ms/100k")
	b.ReportMetric(median(1), "ms/100k-sorted")
	b.ReportMetric(median(2), "ms/1M")
	b.ReportMetric(median(1)/median(0), "sorted/100k")
	b.ReportMetric(median(2)/median(0), "1M/100k")
}
