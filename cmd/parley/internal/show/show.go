// Package show prints results for people.
package show

import (
	"fmt"
	"io"
	"math"
	"strings"
	"text/tabwriter"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/demo"
	"github.com/parley-sdn/parley/units"
)

func table(w io.Writer, rows [][]string) {
	var aligned strings.Builder
	t := tabwriter.NewWriter(&aligned, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		fmt.Fprintln(t, strings.Join(row, "\t"))
	}
	_ = t.Flush() // a Builder takes all writes
	for line := range strings.Lines(aligned.String()) {
		fmt.Fprintln(w, strings.TrimRight(line, " \n"))
	}
}

func rate(r *units.Rate) string {
	if r == nil {
		return units.Unlimited.String()
	}
	return r.String()
}

// rough keeps three digits, which is all that a measurement has.
func rough(r *units.Rate) string {
	if r == nil || *r < 1000 {
		return rate(r)
	}
	unit := units.Rate(math.Pow10(len(fmt.Sprint(int64(*r))) - 3))
	return ((*r + unit/2) / unit * unit).String()
}

// Allocations prints one row for each endpoint.
func Allocations(w io.Writer, a api.Allocations) {
	if len(a.Endpoints) == 0 {
		fmt.Fprintln(w, "No endpoint is active.")
		return
	}
	rows := [][]string{{"HOST", "SERVICE", "DIRECTION", "DEMAND", "ALLOCATION", "LIMITED BY"}}
	if a.Endpoints[0].Usage != nil {
		rows[0] = append(rows[0][:5], "USAGE", "LIMITED BY")
	}
	for _, e := range a.Endpoints {
		row := []string{e.Host, e.Service, e.Direction, rate(e.Demand), rate(&e.Allocation)}
		if e.Usage != nil {
			row = append(row[:3], rough(e.Demand), rough(&e.Allocation), rough(e.Usage))
		}
		rows = append(rows, append(row, e.LimitedBy))
	}
	table(w, rows)
}

// Applied prints what happened to each document.
func Applied(w io.Writer, a api.Applied) {
	for _, c := range a.Changes {
		if fmt.Fprintf(w, "%s %s", c.ID, c.Action); a.DryRun {
			fmt.Fprint(w, " (dry run)")
		}
		fmt.Fprintln(w)
	}
	Warnings(w, a.Warnings)
}

// Status prints the racks, and then what is wrong.
func Status(w io.Writer, s api.Status) {
	connected := 0
	for _, sw := range s.Switches {
		if sw.Connected {
			connected++
		}
	}
	fmt.Fprintf(w, "Documents of revision %d; %d of %s connected.\n", s.Revision, connected, Count(len(s.Switches), "switch", "switches"))
	rows := [][]string{{"RACK", "CAPACITY", "AGENTS"}}
	for _, r := range s.Racks {
		shaping := 0
		for _, h := range r.Hosts {
			if h.Shaping {
				shaping++
			}
		}
		rows = append(rows, []string{r.Name, rate(r.Capacity), fmt.Sprintf("%d of %d", shaping, len(r.Hosts))})
	}
	if len(s.Racks) > 0 {
		table(w, rows)
	}
	Warnings(w, s.Warnings)
}

// Warnings prints one on each line.
func Warnings(w io.Writer, list []api.Warning) {
	for _, warning := range list {
		fmt.Fprintf(w, "%s: %s: %s\n", warning.Severity, warning.Subject, strings.ReplaceAll(warning.Cause, "\n", "\n  "))
	}
}

// Demo prints promised against measured.
func Demo(w io.Writer, results []demo.Result) {
	rows := [][]string{{"PHASE", "SERVICE", "PROMISED", "MEASURED", "OF PROMISE"}}
	for _, r := range results {
		for _, c := range r.Services {
			if c.Promised > 0 {
				rows = append(rows, []string{r.Phase, c.Service, rate(&c.Promised), rough(&c.Measured), fmt.Sprintf("%.0f%%", 100*float64(c.Measured)/float64(c.Promised))})
			}
		}
	}
	fmt.Fprintln(w)
	table(w, rows)
}

// Count returns text like "1 rack" or "2 racks".
func Count(n int, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}
