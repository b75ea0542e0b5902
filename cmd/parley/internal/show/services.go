package show

import (
	"cmp"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/units"
)

// Explanation prints each finding, and then the notes.
func Explanation(w io.Writer, e api.Explanation) {
	if e.Description != "" {
		fmt.Fprintf(w, "%s: %.200s\n\n", e.Service, strings.Join(strings.Fields(e.Description), " "))
	}
	for _, f := range e.Findings {
		finding(w, f)
		fmt.Fprintln(w)
	}
	if e.Omitted > 0 {
		fmt.Fprintf(w, "And %s; narrow them down with --host or --rack.\n", Count(e.Omitted, "more finding", "more findings"))
	}
	lines(w, "", e.Notes)
}

func finding(w io.Writer, f api.Finding) {
	fmt.Fprint(w, f.Summary)
	if f.Hosts > 1 {
		fmt.Fprintf(w, " The same holds on %s.", Count(f.Hosts-1, "more host", "more hosts"))
	}
	fmt.Fprintln(w)
	rows := [][]string{{"SCOPE", "CAPACITY", "GUARANTEE", "MAX", "DEMAND", "ALLOCATION", "USAGE", ""}}
	for _, s := range f.Scopes {
		row := []string{s.Scope + " " + cmp.Or(s.Name, "(all racks)"), rate(s.Capacity), s.Guarantee.String(), rate(s.Max), rough(s.Demand), rough(&s.Allocation), rough(&s.Usage), ""}
		if f.Constraint != nil && f.Constraint.Scope == s.Scope {
			row[len(row)-1] = "<- " + cmp.Or(f.Constraint.Service, "the") + " " + f.Constraint.Kind + " binds"
		}
		rows = append(rows, row)
	}
	indentedTable(w, "  ", rows)
	if len(f.Holders) > 0 {
		fmt.Fprintln(w, "  The rest goes to:")
	}
	for _, h := range f.Holders {
		if h.Elsewhere {
			fmt.Fprintf(w, "    %s on other hosts: %s\n", h.Service, rough(&h.Allocation))
		} else {
			fmt.Fprintf(w, "    %s: %s, with a guarantee of %v and a weight of %v\n", h.Service, rough(&h.Allocation), h.Guarantee, h.Weight)
		}
	}
	if len(f.Remedies) > 0 {
		fmt.Fprintln(w, "  To get more:")
	}
	lines(w, "    ", f.Remedies)
}

// Charges prints the endpoints that a packet counts against.
func Charges(w io.Writer, c api.Charges) {
	rows := [][]string{{"HOST", "SERVICE", "DIRECTION", "SCOPES", "LOWEST MAX"}}
	for _, charge := range c.Charges {
		rows = append(rows, []string{charge.Host, charge.Service, charge.Direction, strings.Join(charge.Scopes, ", "), rate(charge.Ceiling)})
	}
	if len(c.Charges) > 0 {
		table(w, rows)
	}
	lines(w, "", c.Notes)
}

// Tree prints the services of a place. If height is less than they need, and not 0, the idle ones go first.
func Tree(w io.Writer, t api.Services, height int) {
	const margin = 4 // the title, the heads, the count and a last line
	if t.Name == "" {
		fmt.Fprintf(w, "Across the fabric, with a capacity of %s. Try --rack or --host.\n", rate(t.Capacity))
	} else {
		fmt.Fprintf(w, "%s %s, with a capacity of %s.\n", map[string]string{"machine": "On host", "rack": "In rack"}[t.Scope], t.Name, rate(t.Capacity))
	}
	shown := t.Services
	if room := max(height-margin, 1); height != 0 && len(shown) > room {
		shown = slices.DeleteFunc(slices.Clone(shown), func(s api.Service) bool { return s.TX.Usage+s.TX.InRack+s.RX.Usage+s.RX.InRack == 0 })
		shown = shown[:min(len(shown), room)]
	}
	rows := [][]string{{"SERVICE", "TX", "RX", "IN RACK", "GUARANTEE", "MAX", "LIMITED BY"}}
	for _, s := range shown {
		rows = append(rows, []string{
			strings.Repeat("  ", strings.Count(s.Path, "/")) + path.Base(s.Path), rough(&s.TX.Usage), rough(&s.RX.Usage),
			rough(new(max(s.TX.InRack, s.RX.InRack))), both(&s.TX.Guarantee, &s.RX.Guarantee), both(s.TX.Max, s.RX.Max), limits(s),
		})
	}
	if t.Scope == "machine" { // it counts all traffic
		for i := range rows {
			rows[i] = slices.Delete(rows[i], 3, 4)
		}
	}
	table(w, rows)
	if len(shown) < len(t.Services) {
		fmt.Fprintf(w, "And %d more.\n", len(t.Services)-len(shown))
	}
}

func both(tx, rx *units.Rate) string {
	short := func(r *units.Rate) string { return strings.Replace(rate(r), "unlimited", "-", 1) }
	if short(tx) == short(rx) {
		return short(tx)
	}
	return short(tx) + "/" + short(rx)
}

func limits(s api.Service) string {
	var list []string
	for i, by := range []string{s.TX.LimitedBy, s.RX.LimitedBy} {
		if by != "" {
			list = append(list, [...]string{"tx: ", "rx: "}[i]+by)
		}
	}
	if s.TX.LimitedBy == s.RX.LimitedBy {
		return s.TX.LimitedBy
	}
	return strings.Join(list, "; ")
}
