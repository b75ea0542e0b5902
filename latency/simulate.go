package latency

import (
	"container/heap"
	"math"
	"math/rand/v2"
	"slices"
	"sort"
	"time"

	"github.com/parley-sdn/parley/units"
)

// Point says which fraction of the flows has at most some size.
type Point struct{ Bytes, Fraction float64 }

// Distribution is a CDF of flow sizes, with straight lines between its points.
// Neither field may fall from one point to the next, and the last Fraction is 1.
type Distribution []Point

// Mean returns the mean size in bytes.
func (d Distribution) Mean() float64 {
	mean := d[0].Bytes * d[0].Fraction
	for i, p := range d[1:] {
		mean += (d[i].Bytes + p.Bytes) / 2 * (p.Fraction - d[i].Fraction)
	}
	return mean
}

// quantile returns the size in bytes that this fraction of the flows does not exceed.
func (d Distribution) quantile(fraction float64) float64 {
	i := sort.Search(len(d)-1, func(i int) bool { return d[i].Fraction >= fraction })
	if i == 0 {
		return d[0].Bytes
	}
	low, high := d[i-1], d[i]
	return low.Bytes + (high.Bytes-low.Bytes)*(fraction-low.Fraction)/(high.Fraction-low.Fraction)
}

// Simulation sends flows through one queue. The same settings give the same result.
type Simulation struct {
	Sizes      Distribution // with a mean above 0
	Offered    units.Rate   // the mean rate of the flows together; they arrive as a Poisson process
	Percentile float64
	Flows      int
	Seed       uint64
	// InOrder serves one flow at a time. Otherwise those in progress share the capacity equally, as under TCP.
	InOrder bool
}

// Time returns how long the flow at the percentile takes.
func (s Simulation) Time(capacity units.Rate) time.Duration { return s.run(s.trace(), capacity) }

// LeastCapacity returns the capacity from which on the percentile meets a deadline, to a thousandth.
func (s Simulation) LeastCapacity(within time.Duration) units.Rate {
	const precision = 1000 // The search ends within one part in this many.
	flows := s.trace()
	low, high := s.Offered, s.Offered.Scale(2)
	for high != units.Unlimited && s.run(flows, high) > within {
		low, high = high, high.Scale(2)
	}
	for high-low > max(high/precision, 1) {
		if middle := low + (high-low)/2; s.run(flows, middle) > within {
			low = middle
		} else {
			high = middle
		}
	}
	return high
}

// A flow arrives at start, in seconds, and has a size in bits.
type flow struct{ start, bits float64 }

// trace returns the flows in order of arrival. It draws one size from each of Flows equal
// slices of the distribution, so that rare sizes appear as often as they should.
func (s Simulation) trace() []flow {
	random := rand.New(rand.NewPCG(s.Seed, 0))
	flows := make([]flow, s.Flows)
	meanGap := 8 * s.Sizes.Mean() / float64(s.Offered)
	now := 0.0
	for i, slice := range random.Perm(s.Flows) {
		now += meanGap * random.ExpFloat64()
		fraction := (float64(slice) + random.Float64()) / float64(s.Flows)
		flows[i] = flow{start: now, bits: 8 * s.Sizes.quantile(fraction)}
	}
	return flows
}

// run serves the flows at a capacity, and returns the time of the one at the percentile.
func (s Simulation) run(flows []flow, capacity units.Rate) time.Duration {
	if capacity <= s.Offered {
		return Never
	}
	serve := serveFairly
	if s.InOrder {
		serve = serveInOrder
	}
	times := serve(flows, float64(capacity))
	slices.Sort(times)
	rank := max(int(math.Ceil(s.Percentile*float64(len(times)))), 1)
	return duration(times[rank-1])
}

// serveInOrder returns the seconds that each flow takes if it waits for all earlier ones.
func serveInOrder(flows []flow, capacity float64) []float64 {
	times := make([]float64, len(flows))
	free := 0.0 // when the queue is next empty
	for i, f := range flows {
		free = max(free, f.start) + f.bits/capacity
		times[i] = free - f.start
	}
	return times
}

// serveFairly returns the seconds that each flow takes if those in progress share the capacity equally.
// They all advance at the same rate, so one count of the bits served per flow stands for them all.
// A flow ends when that count has grown by its size.
func serveFairly(flows []flow, capacity float64) []float64 {
	times := make([]float64, 0, len(flows))
	var active byEnd
	var now, served float64
	advance := func(until float64) {
		for len(active) > 0 {
			share := capacity / float64(len(active))
			end := now + (active[0].bits-served)/share
			if end > until {
				served += (until - now) * share
				break
			}
			now = end
			served = active[0].bits
			times = append(times, end-active[0].start)
			heap.Pop(&active)
		}
		now = until
	}
	for _, f := range flows {
		advance(f.start)
		heap.Push(&active, flow{f.start, served + f.bits})
	}
	advance(math.Inf(1))
	return times
}

// byEnd is a heap of the flows in progress. Here a flow's bits are the count of served bits at which it ends.
type byEnd []flow

func (h byEnd) Len() int           { return len(h) }
func (h byEnd) Less(i, j int) bool { return h[i].bits < h[j].bits }
func (h byEnd) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *byEnd) Push(f any)        { *h = append(*h, f.(flow)) }

func (h *byEnd) Pop() any {
	*h = (*h)[:len(*h)-1]
	return nil
}
