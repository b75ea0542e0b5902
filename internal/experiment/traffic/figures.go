package traffic

import (
	"math"

	"github.com/parley-sdn/parley/units"
)

// Sum adds up rates.
func Sum(rates []units.Rate) (total units.Rate) {
	for _, r := range rates {
		total += r
	}
	return total
}

// Jain returns the index of fairness: 1 if all rates are equal, and 1/n if one has it all.
func Jain(rates ...units.Rate) float64 {
	squares := math.SmallestNonzeroFloat64 // avoids 0/0 if all rates are 0
	for _, r := range rates {
		squares += float64(r) * float64(r)
	}
	return math.Pow(float64(Sum(rates)), 2) / float64(len(rates)) / squares
}

// Percentile returns the least value that so many percent of a sorted list do not exceed.
func Percentile[T any](sorted []T, percent float64) T {
	rank := int(math.Ceil(float64(len(sorted)) * percent / 100))
	return sorted[max(rank, 1)-1]
}
