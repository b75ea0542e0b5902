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
	rules(w, "Its traffic is chosen by:", e.Rules)
}

func finding(w io.Writer, f api.Finding) {
	fmt.Fprint(w, f.Summary)
	if f.Hosts > 1 {
		fmt.Fprintf(w, " The same holds on %s.", Count(f.Hosts-1, "more host", "more hosts"))
	}
	fmt.Fprintln(w)
	rows := [][]string{{"SCOPE", "CAPACITY", "GUARANTEE", "MAX", "DEMAND", "ALLOCATION", "USAGE", ""}}
	for _, s := range f.Scopes {
		remark := ""
		if f.Constraint != nil && f.Constraint.Scope == s.Scope {
			remark = "<- " + cmp.Or(f.Constraint.Service, "the") + " " + f.Constraint.Kind + " binds"
		}
		place := s.Scope + " " + cmp.Or(s.Name, "(all racks)")
		rows = append(rows, []string{
			place, rate(s.Capacity), s.Guarantee.String(), rate(s.Max),
			rough(s.Demand), rough(&s.Allocation), rough(&s.Usage), remark,
		})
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
	for _, charge := range c.Charges {
		chargeRules(w, charge)
	}
	lines(w, "", c.Notes)
}

// Tree prints the services of a host, a rack or the fabric, in at most height lines unless that is 0.
// If they do not fit, it leaves out the idle services, and then the last ones.
func Tree(w io.Writer, t api.Services, height int) {
	const margin = 4 // lines for the title, the header, the count of omitted services and the caller's footer
	const inRackColumn = 3
	if t.Name == "" {
		fmt.Fprintf(w, "Across the fabric, with a capacity of %s. Try --rack or --host.\n", rate(t.Capacity))
	} else {
		fmt.Fprintf(w, "%s %s, with a capacity of %s.\n", map[string]string{"machine": "On host", "rack": "In rack"}[t.Scope], t.Name, rate(t.Capacity))
	}
	shown := t.Services
	if room := max(height-margin, 1); height != 0 && len(shown) > room {
		shown = slices.DeleteFunc(slices.Clone(shown), isIdle)
		shown = shown[:min(len(shown), room)]
	}
	rows := [][]string{{"SERVICE", "TX", "RX", "IN RACK", "GUARANTEE", "MAX", "LIMITED BY"}}
	for _, s := range shown {
		name := strings.Repeat("  ", strings.Count(s.Path, "/")) + path.Base(s.Path)
		inRack := max(s.TX.InRack, s.RX.InRack)
		rows = append(rows, []string{
			name, rough(&s.TX.Usage), rough(&s.RX.Usage), rough(&inRack),
			bothDirections(&s.TX.Guarantee, &s.RX.Guarantee), bothDirections(s.TX.Max, s.RX.Max), limitedBy(s),
		})
	}
	if t.Scope == "machine" { // a host's TX and RX include its traffic within the rack
		for i := range rows {
			rows[i] = slices.Delete(rows[i], inRackColumn, inRackColumn+1)
		}
	}
	table(w, rows)
	if len(shown) < len(t.Services) {
		fmt.Fprintf(w, "And %d more.\n", len(t.Services)-len(shown))
	}
}

func isIdle(s api.Service) bool {
	return s.TX.Usage+s.TX.InRack+s.RX.Usage+s.RX.InRack == 0
}

// bothDirections returns "TX/RX", or one rate if the two are equal. A dash stands for unlimited.
func bothDirections(tx, rx *units.Rate) string {
	short := func(r *units.Rate) string { return strings.Replace(rate(r), "unlimited", "-", 1) }
	if short(tx) == short(rx) {
		return short(tx)
	}
	return short(tx) + "/" + short(rx)
}

// limitedBy says what limits a service, and names the directions if they differ.
func limitedBy(s api.Service) string {
	if s.TX.LimitedBy == s.RX.LimitedBy {
		return s.TX.LimitedBy
	}
	var list []string
	if s.TX.LimitedBy != "" {
		list = append(list, "tx: "+s.TX.LimitedBy)
	}
	if s.RX.LimitedBy != "" {
		list = append(list, "rx: "+s.RX.LimitedBy)
	}
	return strings.Join(list, "; ")
}
