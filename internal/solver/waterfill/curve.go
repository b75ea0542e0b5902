package waterfill

import (
	"math"
	"math/rand/v2"

	"github.com/parley-sdn/parley/units"
)

// top is a level at which every demand is met.
const top = 1e150

// A ramp adds weight for each unit of level between start and end.
type ramp struct{ start, end, weight float64 }

// A bracket is a range of levels, with the priority whose claims follow the level.
type bracket struct {
	tier   int32
	lo, hi float64
}

// A curve is the sum of the shares as a function of the level, from lo to hi:
// a line, plus the ramps that have a corner strictly between the two.
type curve struct {
	bracket
	offset, slope float64
	ramps         []ramp
	slopes        []float64 // by claim
	bent          []int32   // the indexes of the claims that have a corner between lo and hi
	random        rand.PCG
}

// pick returns a random number below n, by a multiplication in place of a division.
func (c *curve) pick(n int) int { return int(c.random.Uint64() >> 32 * uint64(n) >> 32) }

// load makes c the curve of claims within a bracket. Each claim that is straight
// there gets its own line in offsets and c.slopes; the others are listed in c.bent.
func (c *curve) load(claims []Claim, within bracket, offsets []units.Rate) {
	c.bracket = within
	c.ramps = c.ramps[:0]
	c.slopes = resize(c.slopes, len(claims))
	c.bent = resize(c.bent, len(claims))
	c.straighten(claims, offsets)
	for _, i := range c.bent {
		low, high, base := claims[i].bounds(c.tier)
		w := claims[i].Weight
		c.offset += float64(low)
		c.ramps = append(c.ramps, ramp{float64(low-base) / w, float64(high-base) / w, w})
	}
}

// straighten is the one pass over all claims. Which part of its ramp a claim is
// on cannot be predicted, so the loop is written to compile to conditional moves.
func (c *curve) straighten(claims []Claim, offsets []units.Rate) {
	var offset, slope float64
	const largestShare = 1 << 62 // Above this, the conversion to a Rate may overflow.
	tier, lo, hi := c.tier, c.lo, c.hi
	bent := 0
	offsets, slopes := offsets[:len(claims)], c.slopes[:len(claims)]
	for i := range claims {
		low, high, base := claims[i].bounds(tier)
		weight := claims[i].Weight
		from := units.Rate(weight * lo)
		span := uint64(units.Rate(weight*hi) - from)
		from += base + 1
		// Each unsigned comparison tests whether a corner lies in [from, from+span).
		if weight*hi > largestShare || uint64(low-from) < span || uint64(high-from) < span {
			c.bent[bent] = int32(i)
			bent++
			continue
		}
		// The slope is held as an integer, because conditional moves work on those.
		bits := math.Float64bits(weight)
		if low >= from {
			base, bits = low, 0
		}
		if high < from {
			base, bits = high, 0
		}
		offsets[i], slopes[i] = base, math.Float64frombits(bits)
		offset += float64(base)
		slope += math.Float64frombits(bits)
	}
	c.offset, c.slope = offset, slope
	c.bent = c.bent[:bent]
}

// settle gives the bent claims their lines too, now that the level is known.
func (c *curve) settle(claims []Claim, level float64, offsets []units.Rate) {
	for _, i := range c.bent {
		offsets[i], c.slopes[i] = claims[i].lineAt(c.tier, level)
	}
}

// at returns the sum of the shares at a level between lo and hi.
func (c *curve) at(level float64) float64 {
	sum := c.offset + c.slope*level
	for _, r := range c.ramps {
		sum += r.weight * (min(max(level, r.start), r.end) - r.start)
	}
	return sum
}

// solve returns the highest level in the curve's range at which it is at most
// target, or the lowest in the range if there is none. It uses the curve up.
func (c *curve) solve(target float64) float64 {
	for c.fold(); len(c.ramps) > 0; c.fold() {
		r := c.ramps[c.pick(len(c.ramps))]
		// The pivot is a corner of r inside the range, and a random one if both are.
		pivot := r.end
		if r.end >= c.hi || r.start > c.lo && c.pick(2) == 0 {
			pivot = r.start
		}
		if c.at(pivot) <= target {
			c.lo = pivot
		} else {
			c.hi = pivot
		}
	}
	switch {
	case c.slope > 0:
		return min(max((target-c.offset)/c.slope, c.lo), c.hi)
	case c.offset > target:
		return c.lo
	}
	return c.hi
}

// fold moves the ramps that are straight from lo to hi into the line.
func (c *curve) fold() {
	kept := c.ramps[:0]
	for _, r := range c.ramps {
		switch {
		case r.end <= c.lo:
			c.offset += r.weight * (r.end - r.start)
		case r.start >= c.hi:
		case r.start <= c.lo && r.end >= c.hi:
			c.offset -= r.weight * r.start
			c.slope += r.weight
		default:
			kept = append(kept, r)
		}
	}
	c.ramps = kept
}
