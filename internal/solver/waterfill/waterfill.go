// Package waterfill divides one capacity among siblings by weighted max-min
// fairness, in expected linear time.
//
// What a sibling gets is a ramp in the level L: flat at its guarantee, rising
// with its weight, then flat at its demand. The solver looks for the level at
// which the ramps add up to the capacity. A sample brackets that level, one
// pass folds every ramp that has no corner inside the bracket into a straight
// line, and selection by random pivots disposes of the few that are left.
//
// With priorities, the capacity runs out at one of them, the tier. Siblings above it are flat
// at their demand and those below at their guarantee, so only those in it have ramps.
// The sample guesses the tier too. If it misleads, selection finds the true one.
package waterfill

import (
	"math"
	"slices"

	"github.com/parley-sdn/parley/units"
)

// Claim is what one sibling asks for.
type Claim struct {
	Guarantee, Demand units.Rate
	Weight            float64 // from MinWeight to MaxWeight
	Floor             bool    // the guarantee counts towards the weighted share
	Priority          int32   // after all guarantees, a higher one is served first
}

// Between these weights no level overflows.
const (
	MinWeight = 1e-100
	MaxWeight = 1e100
)

// bounds returns the least and the most that c can get if the capacity runs
// out at the priority tier, and what it gets on top of weight × L.
func (c *Claim) bounds(tier int32) (low, high, base units.Rate) {
	low, high = min(c.Guarantee, c.Demand), c.Demand
	if c.Priority > tier {
		low = high
	}
	if c.Priority < tier {
		high = low
	}
	if !c.Floor {
		base = low
	}
	return low, high, base
}

// lineAt returns the part of c's ramp that a level is on.
func (c *Claim) lineAt(tier int32, level float64) (offset units.Rate, slope float64) {
	switch low, high, base := c.bounds(tier); {
	case c.Weight*level >= float64(high-base):
		return high, 0
	case c.Weight*level < float64(low-base):
		return low, 0
	default:
		return base, c.Weight
	}
}

// Solver holds scratch space, so that Fill does not allocate once it has grown.
// The zero value is ready.
type Solver struct {
	curve        curve
	wants        []want
	shrunk       []Claim
	sample       []Claim
	shares       []units.Rate // of the sample
	sampleSolver *Solver      // solves the sample
}

// Fill sets out[i] to the share of claims[i]. The shares add up to exactly the
// capacity, or to the demands if those fit. Guarantees that do not fit shrink
// in proportion, whatever their priorities. The result depends on the arguments alone.
func (s *Solver) Fill(capacity units.Rate, claims []Claim, out []units.Rate) {
	if capacity == units.Unlimited {
		for i := range claims {
			out[i] = claims[i].Demand
		}
		return
	}
	level, ok := s.level(capacity, claims, out)
	if !ok {
		// The guarantees do not fit, so they become the demands and the weights.
		s.shrunk = s.shrunk[:0]
		for _, c := range claims {
			s.shrunk = append(s.shrunk, Claim{Demand: min(c.Guarantee, c.Demand), Weight: max(float64(c.Guarantee), MinWeight)})
		}
		claims = s.shrunk
		level, _ = s.level(capacity, claims, out)
	}
	s.curve.settle(claims, level, out)
	poured := pour(level, s.curve.slopes, out)
	trim(capacity-poured, s.curve.tier, claims, out)
}

// level returns the level at which the shares add up to the capacity, or false if the
// guarantees alone exceed it. It leaves the curve and out ready for settle.
func (s *Solver) level(capacity units.Rate, claims []Claim, out []units.Rate) (float64, bool) {
	c, target := &s.curve, float64(capacity)
	c.random.Seed(1, 1)
	if guess, ok := s.bracket(target, claims); ok {
		c.load(claims, guess, out)
		if c.at(guess.lo) <= target && target <= c.at(guess.hi) {
			return c.solve(target), true
		}
	}
	// There is no sample, or it has misled.
	c.load(claims, bracket{s.findTier(capacity, claims), 0, top}, out)
	if c.at(0) > target {
		return 0, false
	}
	return c.solve(target), true
}

// bracket returns one that very likely encloses the true level, or false if a sample cannot tell.
func (s *Solver) bracket(target float64, claims []Claim) (bracket, bool) {
	const (
		fewest     = 2048   // With fewer claims, a sample is too small to be worth solving.
		run, block = 8, 160 // One run of neighbours is sampled from each block, which spares the cache.
		probes     = 256    // This many shares of the sample give an estimate of their variance.
		sigmas     = 2.5    // A margin of this many standard deviations misses about once in a hundred.
	)
	if len(claims) < fewest {
		return bracket{}, false
	}
	if s.sampleSolver == nil {
		s.sampleSolver = new(Solver)
	}
	s.sample = s.sample[:0]
	for rest := claims; len(rest) >= block; rest = rest[block:] {
		start := s.curve.pick(block - run + 1)
		s.sample = append(s.sample, rest[start:][:run]...)
	}
	sampleSize := float64(len(s.sample))
	s.shares = resize(s.shares, len(s.sample))
	level, ok := s.sampleSolver.level(units.Rate(target*sampleSize/float64(len(claims))), s.sample, s.shares)
	if !ok || s.sampleSolver.curve.slope == 0 {
		return bracket{}, false
	}
	tier := s.sampleSolver.curve.tier
	var squares float64
	for range probes {
		c := &s.sample[s.curve.pick(len(s.sample))]
		offset, slope := c.lineAt(tier, level)
		deviation := float64(offset) + slope*level - target/float64(len(claims))
		squares += deviation * deviation
	}
	margin := sigmas * math.Sqrt(sampleSize*(squares/probes+1)) / s.sampleSolver.curve.slope
	return bracket{tier, max(level-margin, 0), min(level+margin, top)}, true
}

// pour adds slopes × level to out, in whole bits, and returns the total. It
// carries each fraction over to the next share, so that rounding errors cancel.
func pour(level float64, slopes []float64, out []units.Rate) (total units.Rate) {
	const point = 10 // binary digits in a fraction; a share may have the other 53
	const fraction = 1<<point - 1
	out = out[:len(slopes)] // This spares the loop its bounds checks.
	level *= 1 << point
	carry := units.Rate(fraction / 2)
	for i, slope := range slopes {
		carry = carry&fraction + units.Rate(slope*level)
		out[i] += carry >> point
		total += out[i]
	}
	return total
}

// trim hands out or takes back what rounding left over: a bit at a time, then
// in any way that fits.
func trim(rest units.Rate, tier int32, claims []Claim, out []units.Rate) {
	for _, most := range [...]units.Rate{1, units.Unlimited} {
		for i := 0; rest != 0 && i < len(claims); i++ {
			low, high, _ := claims[i].bounds(tier)
			step := min(max(rest, -most, low-out[i]), most, high-out[i])
			out[i] += step
			rest -= step
		}
	}
}

func resize[T any](s []T, n int) []T { return slices.Grow(s[:0], n)[:n] }
