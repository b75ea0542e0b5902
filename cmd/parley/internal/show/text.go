package show

import (
	"fmt"
	"io"
	"math"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/parley-sdn/parley/internal/report/endpoint"
	"github.com/parley-sdn/parley/units"
)

// Plain replaces control characters, so that no user's text can command a terminal.
type Plain struct{ io.Writer }

func (p Plain) Write(text []byte) (int, error) {
	unixText := strings.ReplaceAll(string(text), "\r\n", "\n")
	_, err := io.WriteString(p.Writer, strings.Map(printable, unixText))
	return len(text), err
}

func printable(r rune) rune {
	if r == '\n' || r == '\t' || unicode.IsGraphic(r) {
		return r
	}
	return unicode.ReplacementChar
}

func table(w io.Writer, rows [][]string) { indentedTable(w, "", rows) }

func indentedTable(w io.Writer, indent string, rows [][]string) {
	var aligned strings.Builder
	const columnGap = 2
	t := tabwriter.NewWriter(&aligned, 0, 0, columnGap, ' ', 0)
	for _, row := range rows {
		fmt.Fprintln(t, strings.Join(row, "\t"))
	}
	_ = t.Flush() // a Builder takes all writes
	for line := range strings.Lines(aligned.String()) {
		fmt.Fprintln(w, indent+strings.TrimRight(line, " \n"))
	}
}

func lines(w io.Writer, prefix string, list []string) {
	for _, line := range list {
		fmt.Fprintln(w, prefix+line)
	}
}

// rate formats a rate exactly. As in the API, nil means unlimited.
func rate(r *units.Rate) string {
	if r == nil {
		return units.Unlimited.String()
	}
	return r.String()
}

// rough is like rate, but rounds, which suits measured rates.
func rough(r *units.Rate) string {
	if r == nil {
		return rate(r)
	}
	return endpoint.Rough(*r).String()
}

// AtLeast rounds a rate up to four digits.
func AtLeast(r units.Rate) units.Rate {
	const keptDigits = 4
	digits := len(fmt.Sprint(int64(r)))
	unit := units.Rate(math.Pow10(max(digits-keptDigits, 0)))
	rounded := r.Add(unit-1) / unit * unit
	return max(rounded, r) // Add saturates, so the largest rates would round down
}

// Time returns text like "38.30 ms", with four digits or more.
func Time(d time.Duration) string {
	ms := d.Seconds() * 1e3
	exponent := int(math.Floor(math.Log10(max(ms, 1e-3))))
	decimals := max(3-exponent, 0)
	return fmt.Sprintf("%.*f ms", decimals, ms)
}

// Count returns text like "1 rack" or "2 racks".
func Count(n int, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}
