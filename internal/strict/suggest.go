package strict

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

const (
	// maxListed is the most valid words that a message lists. With more, it names just the nearest.
	maxListed = 12
	// maxWordLength bounds the cost of the edit distance for a very long word.
	maxWordLength = 256
)

// Suggest returns a clause to append to a complaint about an unknown word:
// the nearest valid one, or a few of them if none is near.
func Suggest(word string, valid []string) string {
	if len(valid) == 0 {
		return ""
	}
	word = strings.ToLower(word[:min(len(word), maxWordLength)])
	best, distance := nearest(word, valid)
	isNear := distance <= max(len(word), len(best)) || strings.HasPrefix(word, best)
	if isNear || len(valid) > maxListed {
		return fmt.Sprintf("; did you mean %q?", best)
	}
	return "; expected one of " + strings.Join(slices.Sorted(slices.Values(valid)), ", ")
}

// TypoOf returns the valid word from which word differs by just its case, one edit or the order of its letters, if there is one.
func TypoOf(word string, valid []string) (meant string, isTypo bool) {
	const oneEdit = 2 // as nearest counts
	meant, distance := nearest(strings.ToLower(word[:min(len(word), maxWordLength)]), valid)
	return meant, distance <= oneEdit
}

// nearest returns the valid word that is most like word, and the first in the alphabet among equals.
// The distance counts 2 for each edit, so that swapped letters can count 1 and rank before any edit.
func nearest(word string, valid []string) (best string, distance int) {
	distance = math.MaxInt
	for _, candidate := range valid {
		d := 2 * levenshtein.ComputeDistance(word, strings.ToLower(candidate))
		if sameLetters(word, candidate) {
			d = min(d, 1)
		}
		if d < distance || d == distance && candidate < best {
			best, distance = candidate, d
		}
	}
	return best, distance
}

// sameLetters spots swapped letters, which edit distance counts twice.
func sameLetters(a, b string) bool {
	return len(a) == len(b) && slices.Equal(slices.Sorted(slices.Values([]byte(a))), slices.Sorted(slices.Values([]byte(b))))
}

// Abridge lists the first few items, and counts the rest.
func Abridge(items []string) string {
	const shown = 4 // This keeps a message short, however many hosts it is about.
	if len(items) > shown {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:shown-1], ", "), len(items)-shown+1)
	}
	return strings.Join(items, ", ")
}
