package waterfill

import (
	"maps"
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/parley-sdn/parley/internal/testkit/seeded"
	"github.com/parley-sdn/parley/units"
)

// exact solves as the manual words it: all get their guarantees, and then each priority in turn shares what is left.
func exact(capacity units.Rate, claims []Claim) []*big.Rat {
	byPriority := map[int32][]int{}
	for i, c := range claims {
		byPriority[c.Priority] = append(byPriority[c.Priority], i)
		capacity -= min(c.Guarantee, c.Demand)
	}
	shares := make([]*big.Rat, len(claims))
	for _, priority := range slices.Backward(slices.Sorted(maps.Keys(byPriority))) {
		var equals []Claim
		var demand units.Rate
		for _, i := range byPriority[priority] {
			equals = append(equals, claims[i])
			capacity += min(claims[i].Guarantee, claims[i].Demand)
			demand = demand.Add(claims[i].Demand)
		}
		for n, share := range exactAmongEquals(capacity, equals) {
			shares[byPriority[priority][n]] = share
		}
		capacity -= min(capacity, demand)
	}
	return shares
}

// exactAmongEquals solves in rationals, by trying every corner of every ramp.
func exactAmongEquals(capacity units.Rate, claims []Claim) []*big.Rat {
	rat := func(r units.Rate) *big.Rat { return big.NewRat(int64(r), 1) }
	base := func(c Claim) *big.Rat {
		if c.Floor {
			return rat(0)
		}
		return rat(min(c.Guarantee, c.Demand))
	}
	shares := func(level *big.Rat) (each []*big.Rat, sum *big.Rat) {
		sum = rat(0)
		for _, c := range claims {
			x := new(big.Rat).SetFloat64(c.Weight)
			x.Add(x.Mul(x, level), base(c))
			x = slices.MaxFunc([]*big.Rat{x, rat(c.Guarantee)}, (*big.Rat).Cmp)
			x = slices.MinFunc([]*big.Rat{x, rat(c.Demand)}, (*big.Rat).Cmp)
			each, sum = append(each, x), sum.Add(sum, x)
		}
		return each, sum
	}
	corners := []*big.Rat{rat(0)}
	for _, c := range claims {
		for _, r := range []units.Rate{min(c.Guarantee, c.Demand), c.Demand} {
			x := new(big.Rat).Sub(rat(r), base(c))
			corners = append(corners, x.Quo(x, new(big.Rat).SetFloat64(c.Weight)))
		}
	}
	slices.SortFunc(corners, (*big.Rat).Cmp)
	for i := 1; i < len(corners); i++ {
		_, before := shares(corners[i-1])
		if _, after := shares(corners[i]); after.Cmp(rat(capacity)) > 0 {
			level := new(big.Rat).Sub(rat(capacity), before)
			level.Quo(level, after.Sub(after, before))
			level.Mul(level, new(big.Rat).Sub(corners[i], corners[i-1]))
			each, _ := shares(level.Add(level, corners[i-1]))
			return each
		}
	}
	each, _ := shares(corners[len(corners)-1])
	return each
}

func fill(capacity units.Rate, claims []Claim) []units.Rate {
	out := make([]units.Rate, len(claims))
	new(Solver).Fill(capacity, claims, out)
	return out
}

func sum(rates []units.Rate) (total units.Rate) {
	for _, r := range rates {
		total = total.Add(r)
	}
	return total
}

func TestFillAgreesWithExactArithmetic(t *testing.T) {
	seeded.Check(t, 5000, func(t *rapid.T) {
		scale := rapid.SampledFrom([]int64{10, 1e8, 1e13}).Draw(t, "scale")
		rate := rapid.Map(rapid.Int64Range(0, scale), func(n int64) units.Rate { return units.Rate(n) })
		claims := make([]Claim, rapid.IntRange(0, 12).Draw(t, "n"))
		capacity, demand := rate.Draw(t, "spare"), units.Rate(0)
		priority := rapid.SampledFrom([]*rapid.Generator[int32]{rapid.Just[int32](0), rapid.Int32Range(-1, 1), rapid.Int32()}).Draw(t, "priorities")
		for i := range claims {
			c := Claim{
				Guarantee: rapid.OneOf(rapid.Just[units.Rate](0), rate).Draw(t, "guarantee"),
				Demand:    rapid.OneOf(rapid.Just(units.Unlimited), rate).Draw(t, "demand"),
				Weight:    rapid.OneOf(rapid.Float64Range(0.01, 100), rapid.SampledFrom([]float64{1, 2, 3, MinWeight, MaxWeight})).Draw(t, "weight"),
				Floor:     rapid.Bool().Draw(t, "floor"),
				Priority:  priority.Draw(t, "priority"),
			}
			claims[i], capacity, demand = c, capacity+min(c.Guarantee, c.Demand), demand.Add(c.Demand)
		}
		got := fill(capacity, claims)
		for i, x := range exact(capacity, claims) {
			want, _ := x.Float64()
			if c := claims[i]; math.Abs(float64(got[i])-want) > 1.1 || got[i] > c.Demand || got[i] < min(c.Guarantee, c.Demand) {
				t.Fatalf("claim %d got %d, want %f", i, got[i], want)
			}
		}
		if sum(got) != min(capacity, demand) {
			t.Fatalf("handed out %d of %d, with demand for %d", sum(got), capacity, demand)
		}
	})
}

func TestFillByHand(t *testing.T) {
	const all = units.Unlimited
	for name, tc := range map[string]struct {
		claims []Claim
		want   []units.Rate
	}{
		"min comes on top":      {[]Claim{{0, 30, 1, false, 0}, {30, all, 1, false, 0}}, []units.Rate{15, 45}},
		"floor counts towards":  {[]Claim{{0, 30, 1, false, 0}, {30, all, 1, true, 0}}, []units.Rate{30, 30}},
		"guarantees shrink":     {[]Claim{{80, all, 1, false, 0}, {40, all, 9, true, 0}, {0, all, 1, false, 0}}, []units.Rate{40, 20, 0}},
		"an idle one's is free": {[]Claim{{80, 10, 1, false, 0}, {80, all, 1, false, 0}}, []units.Rate{10, 50}},

		"a priority takes all":         {[]Claim{{0, all, 1, false, 1}, {0, all, 9, false, 0}}, []units.Rate{60, 0}},
		"but for guarantees":           {[]Claim{{0, all, 1, false, 1}, {10, all, 1, true, 0}, {5, all, 1, false, -1}}, []units.Rate{45, 10, 5}},
		"and leaves what it can't use": {[]Claim{{0, 20, 1, false, 1}, {0, all, 3, false, 0}, {0, all, 1, false, 0}}, []units.Rate{20, 30, 10}},
		"and shrinks like any other":   {[]Claim{{80, all, 1, false, 1}, {40, all, 1, false, 0}}, []units.Rate{40, 20}},
	} {
		if got := fill(60, tc.claims); !slices.Equal(got, tc.want) {
			t.Errorf("%s: got %d, want %d", name, got, tc.want)
		}
	}
}

// drawLarge draws claims with one priority, with a few, or with so many that no sample can tell the tier.
func drawLarge(r *rand.Rand, seed uint64) (units.Rate, []Claim) {
	n := 3000 + r.IntN(5000)
	if seed%2 == 0 {
		return mixed(n, seed)
	}
	capacity, claims := ranked(n, seed)
	if seed%4 == 1 {
		for i := range claims {
			claims[i].Priority = r.Int32N(1000)
			claims[i].Demand = min(claims[i].Demand, 60*units.Mbit)
		}
	}
	return capacity, claims
}

// The sampled path needs more claims than exact can bear. Elephants that the
// sample misses or overweights make its bracket wrong on either side.
func TestLargeFillsAgreeWithSorting(t *testing.T) {
	for seed := range uint64(120) {
		r := rand.New(rand.NewPCG(seed, 0))
		capacity, claims := drawLarge(r, seed)
		capacity = capacity.Scale(0.5 + 2*r.Float64())
		for range seed % 3 * 8 {
			claims[r.IntN(len(claims))] = Claim{Demand: capacity / 40, Weight: 1e4}
		}
		got, want := fill(capacity, claims), make([]units.Rate, len(claims))
		new(sorter).fill(capacity, claims, want)
		for i := range got {
			if d := got[i] - want[i]; d < -2 || d > 2 {
				t.Fatalf("seed %d: claim %d got %d, want %d", seed, i, got[i], want[i])
			}
		}
		if sum(got) != capacity {
			t.Fatalf("seed %d: handed out %d of %d", seed, sum(got), capacity)
		}
	}
}
