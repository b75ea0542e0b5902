// Package show prints results for people.
package show

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/experiment"
	"github.com/parley-sdn/parley/internal/experiment/demo"
)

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

// Status prints the controllers and the racks, and then what is wrong.
func Status(w io.Writer, s api.Status) {
	connected := 0
	for _, sw := range s.Switches {
		if sw.Connected {
			connected++
		}
	}
	fmt.Fprintf(w, "%d of %s connected.\n\n", connected, Count(len(s.Switches), "switch", "switches"))
	rows := [][]string{{"CONTROLLER", "ADDRESS", "RACKS", "FABRIC", "VERSION"}}
	for _, c := range s.Controllers {
		rows = append(rows, []string{c.Name, c.Address, fmt.Sprint(c.Racks), map[bool]string{true: "yes"}[c.Fabric], c.Version})
	}
	table(w, rows)
	rows = [][]string{{"RACK", "CAPACITY", "AGENTS", "TX", "RX", "OWNER"}}
	for _, r := range s.Racks {
		rows = append(rows, []string{r.Name, rate(r.Capacity), fmt.Sprintf("%d of %d", r.Agents, r.Size), rough(&r.TX), rough(&r.RX), r.Owner + map[bool]string{true: " (learning)"}[r.Learning]})
	}
	if len(s.Racks) > 0 {
		fmt.Fprintln(w)
		table(w, rows)
	}
	fmt.Fprintln(w)
	if len(s.Warnings) == 0 {
		fmt.Fprintln(w, "No warnings.")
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

// Experiments prints a table for each, with a column for each scheme.
func Experiments(w io.Writer, results []experiment.Result) {
	for _, r := range results {
		var schemes, names []string
		values := map[[2]string]string{}
		for _, f := range r.Figures {
			schemes = slices.Compact(append(schemes, string(f.Scheme)))
			if !slices.Contains(names, f.Name) {
				names = append(names, f.Name)
			}
			digits := min(max(2-int(math.Floor(math.Log10(max(f.Value, 0.1)))), 0), 3)
			values[[2]string{f.Name, string(f.Scheme)}] = strconv.FormatFloat(f.Value, 'f', digits, 64)
		}
		rows := [][]string{append([]string{strings.ToUpper(r.Name)}, schemes...)}
		for _, name := range names {
			row := []string{name}
			for _, scheme := range schemes {
				row = append(row, values[[2]string{name, scheme}])
			}
			rows = append(rows, row)
		}
		fmt.Fprintln(w)
		table(w, rows)
		for _, warning := range r.Warnings {
			fmt.Fprintf(w, "Under %s, the controller warned of %s: %s\n", warning.Scheme, warning.Subject, warning.Cause)
		}
	}
}
