package waterfill

import (
	"maps"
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

// ranked is mixed with priorities. A tenth of the claims have one of three above the
// default and a tenth one of three below it, so most still take part in the search for the level.
func ranked(n int, seed uint64) (capacity units.Rate, claims []Claim) {
	capacity, claims = mixed(n, seed)
	r := rand.New(rand.NewPCG(seed, 2))
	for i := range claims {
		switch c := &claims[i]; r.IntN(10) {
		case 0:
			c.Priority = 1 + r.Int32N(3)
			c.Demand = min(c.Demand, 20*units.Mbit)
		case 1:
			c.Priority = -1 - r.Int32N(3)
		}
	}
	return capacity, claims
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
	tier := tierByWalking(capacity, claims)
	var total, slope, level float64
	s.corners = s.corners[:0]
	for i := range claims {
		c := &claims[i]
		low, high, base := c.bounds(tier)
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
		low, high, base := claims[i].bounds(tier)
		out[i] = min(max(base+units.Rate(claims[i].Weight*level), low), high)
	}
}

// tierByWalking walks down the priorities until the capacity runs out.
func tierByWalking(capacity units.Rate, claims []Claim) (tier int32) {
	if !slices.ContainsFunc(claims, func(c Claim) bool { return c.Priority != 0 }) {
		return 0
	}
	var total units.Rate
	excess := map[int32]units.Rate{}
	for _, c := range claims {
		low := min(c.Guarantee, c.Demand)
		total += low
		excess[c.Priority] = excess[c.Priority].Add(c.Demand - low)
	}
	for _, tier = range slices.Backward(slices.Sorted(maps.Keys(excess))) {
		total = total.Add(excess[tier])
		if total > capacity {
			break
		}
	}
	return tier
}

func BenchmarkLevel(b *testing.B) {
	b.Run("one priority", func(b *testing.B) { benchmarkLevel(b, mixed) })
	b.Run("seven priorities", func(b *testing.B) { benchmarkLevel(b, ranked) })
}

// benchmarkLevel times the three cases in turn, so that noise hits them alike,
// and reports medians and their ratios.
func benchmarkLevel(b *testing.B, draw func(n int, seed uint64) (units.Rate, []Claim)) {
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
			capacity, claims := draw(c.n, seed)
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
