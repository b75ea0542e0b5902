package store

import (
	"maps"
	"slices"

	"github.com/parley-sdn/parley/policy"
)

// A verdict is the outcome of admitting a set.
type verdict struct {
	set    set
	policy *policy.Policy
	err    error
}

// verdicts saves a watcher from admitting the same sets in each round, which takes seconds for a large site.
// One round can need three: the stored set, the last good one, and either without its expired reservations.
type verdicts struct {
	thisRound, lastRound []verdict
}

// startRound forgets the verdicts that the round before did not need.
func (v *verdicts) startRound() { *v = verdicts{lastRound: v.thisRound} }

// admit is like set.admit, but gives the same Policy for a set that this round or the last has asked about.
func (v *verdicts) admit(s set) (*policy.Policy, error) {
	isAboutSet := func(each verdict) bool { return maps.Equal(each.set, s) }
	if i := slices.IndexFunc(v.thisRound, isAboutSet); i >= 0 {
		return v.thisRound[i].policy, v.thisRound[i].err
	}
	found := verdict{set: s}
	if i := slices.IndexFunc(v.lastRound, isAboutSet); i >= 0 {
		found = v.lastRound[i]
	} else {
		found.policy, found.err = s.admit(nil)
	}
	v.thisRound = append(v.thisRound, found)
	return found.policy, found.err
}
