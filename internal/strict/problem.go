// Package strict reads YAML into typed values. It refuses what it does not
// know, and collects every problem with its place instead of stopping at the first.
//
// Parse returns the root Value. Callers walk down from it with Fields and List, and read the leaves
// with Scalar and a parser such as Name or Prefix. None of these returns an error: a part that is
// missing or refused reads as absent. So a caller must check Problems.Err before it trusts what it has read.
package strict

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Place is where something was written. A zero Line means the whole source.
type Place struct {
	Source string `json:"source,omitempty"`
	Line   int    `json:"line,omitempty"`
	Field  string `json:"field,omitempty"` // like services[0].rack.min
}

// String returns "source:line".
func (p Place) String() string {
	if p.Line == 0 {
		return p.Source
	}
	return fmt.Sprintf("%s:%d", p.Source, p.Line)
}

// Problem is one reason to refuse an input.
type Problem struct {
	Place
	Message string `json:"message"`
}

// String returns "source:line: message".
func (p Problem) String() string {
	if p.Source == "" {
		return p.Message
	}
	return p.Place.String() + ": " + p.Message
}

// Problems is an error that lists all that is wrong with an input.
type Problems []Problem

// Error returns one line for each problem.
func (ps Problems) Error() string {
	lines := make([]string, len(ps))
	for i, p := range ps {
		lines[i] = p.String()
	}
	return strings.Join(lines, "\n")
}

// Add records a problem.
func (ps *Problems) Add(at Place, format string, args ...any) {
	*ps = append(*ps, Problem{Place: at, Message: fmt.Sprintf(format, args...)})
}

// Err returns the problems in reading order, each once, or nil if there are none.
func (ps Problems) Err() error {
	if len(ps) == 0 {
		return nil
	}
	seen := map[string]bool{}
	unique := slices.DeleteFunc(slices.Clone(ps), func(p Problem) bool {
		repeated := seen[p.String()]
		seen[p.String()] = true
		return repeated
	})
	slices.SortStableFunc(unique, func(a, b Problem) int {
		return cmp.Or(cmp.Compare(a.Source, b.Source), cmp.Compare(a.Line, b.Line))
	})
	return unique
}

// Join merges errors that are Problems or nil. Any other error is returned alone.
func Join(errs ...error) error {
	var all Problems
	for _, err := range errs {
		var problems Problems
		if err != nil && !errors.As(err, &problems) {
			return err
		}
		all = append(all, problems...)
	}
	return all.Err()
}
