package show

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/parley-sdn/parley/internal/experiment"
	"github.com/parley-sdn/parley/internal/experiment/demo"
)

// Demo prints the promised and the measured rate of each service in each phase.
func Demo(w io.Writer, results []demo.Result) {
	rows := [][]string{{"PHASE", "SERVICE", "PROMISED", "MEASURED", "OF PROMISE"}}
	for _, r := range results {
		for _, c := range r.Services {
			if c.Promised > 0 {
				percent := 100 * float64(c.Measured) / float64(c.Promised)
				rows = append(rows, []string{r.Phase, c.Service, rate(&c.Promised), rough(&c.Measured), fmt.Sprintf("%.0f%%", percent)})
			}
		}
	}
	fmt.Fprintln(w)
	table(w, rows)
}

// Experiments prints a table for each experiment, and the warnings that it met.
func Experiments(w io.Writer, results []experiment.Result) {
	for _, r := range results {
		fmt.Fprintln(w)
		table(w, figureRows(r))
		for _, warning := range r.Warnings {
			fmt.Fprintf(w, "Under %s, the controller warned of %s: %s\n", warning.Scheme, warning.Subject, warning.Cause)
		}
	}
}

// figureRows returns a header, and a row for each figure with a column for each scheme.
func figureRows(r experiment.Result) [][]string {
	type cell struct{ figure, scheme string }
	var schemes, names []string
	values := map[cell]string{}
	for _, f := range r.Figures {
		schemes = append(schemes, string(f.Scheme))
		if !slices.Contains(names, f.Name) {
			names = append(names, f.Name)
		}
		values[cell{f.Name, string(f.Scheme)}] = threeDigits(f.Value)
	}
	schemes = slices.Compact(schemes) // the figures of a scheme are adjacent
	rows := [][]string{append([]string{strings.ToUpper(r.Name)}, schemes...)}
	for _, name := range names {
		row := []string{name}
		for _, scheme := range schemes {
			row = append(row, values[cell{name, scheme}])
		}
		rows = append(rows, row)
	}
	return rows
}

// threeDigits formats a value with three significant digits, but with all of its whole part and at most three decimals.
func threeDigits(value float64) string {
	exponent := int(math.Floor(math.Log10(max(value, 0.1))))
	decimals := min(max(2-exponent, 0), 3)
	return strconv.FormatFloat(value, 'f', decimals, 64)
}
