package waterfill

import (
	"slices"

	"github.com/parley-sdn/parley/units"
)

// A want is what a claim asks for beyond its guarantee.
type want struct {
	priority int32
	excess   units.Rate
}

// findTier returns the priority at which the capacity runs out. That is the highest
// if the guarantees take it all, and the lowest if every demand fits.
func (s *Solver) findTier(capacity units.Rate, claims []Claim) int32 {
	if len(claims) == 0 {
		return 0
	}
	first := claims[0].Priority
	if !slices.ContainsFunc(claims, func(c Claim) bool { return c.Priority != first }) {
		return first
	}
	spare := capacity
	s.wants = resize(s.wants, len(claims))
	for i, c := range claims {
		low := min(c.Guarantee, c.Demand)
		spare -= min(low, spare)
		s.wants[i] = want{c.Priority, c.Demand - low}
	}

	// Each random pivot either is the tier, or rules out all priorities on one side of it.
	wants := s.wants
	for {
		pivot := wants[s.curve.pick(len(wants))].priority
		above, fromPivot := sumAround(pivot, wants)
		switch {
		case above > spare:
			wants = slices.DeleteFunc(wants, func(w want) bool { return w.priority <= pivot })
		case fromPivot >= spare:
			return pivot
		default:
			spare -= fromPivot
			wants = slices.DeleteFunc(wants, func(w want) bool { return w.priority >= pivot })
		}
		if len(wants) == 0 {
			return pivot
		}
	}
}

// sumAround adds up the wants above a priority, and those at it or above.
func sumAround(priority int32, wants []want) (above, atOrAbove units.Rate) {
	for _, w := range wants {
		if w.priority > priority {
			above = above.Add(w.excess)
		}
		if w.priority >= priority {
			atOrAbove = atOrAbove.Add(w.excess)
		}
	}
	return above, atOrAbove
}
