package strict

import (
	"fmt"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

// Suggest returns a clause to append to a complaint about an unknown word:
// the nearest valid one, or a few of them if none is near.
func Suggest(word string, valid []string) string {
	const listed, longest = 12, 256
	if len(valid) == 0 {
		return ""
	}
	word = strings.ToLower(word[:min(len(word), longest)])
	best, distance := "", longest+1
	for _, candidate := range valid {
		d := 2 * levenshtein.ComputeDistance(word, strings.ToLower(candidate))
		if sameLetters(word, candidate) {
			d = min(d, 1)
		}
		if d < distance || d == distance && candidate < best {
			best, distance = candidate, d
		}
	}
	if distance <= max(len(word), len(best)) || strings.HasPrefix(word, best) || len(valid) > listed {
		return fmt.Sprintf("; did you mean %q?", best)
	}
	return "; expected one of " + strings.Join(slices.Sorted(slices.Values(valid)), ", ")
}

// sameLetters spots swapped letters, which edit distance counts twice.
func sameLetters(a, b string) bool {
	return len(a) == len(b) && slices.Equal(slices.Sorted(slices.Values([]byte(a))), slices.Sorted(slices.Values([]byte(b))))
}

// Abridge lists the first few items, and counts the rest.
func Abridge(items []string) string {
	const shown = 4
	if len(items) > shown {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:shown-1], ", "), len(items)-shown+1)
	}
	return strings.Join(items, ", ")
}
