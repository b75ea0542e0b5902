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
	rows := [][]string{{"SCOPE", "CAPACITY", "GUARANTEE", "MAX", "PRIORITY", "DEMAND", "ALLOCATION", "USAGE", ""}}
	for _, s := range f.Scopes {
		remark := ""
		if f.Constraint != nil && f.Constraint.Scope == s.Scope {
			remark = "<- " + cmp.Or(f.Constraint.Service, "the") + " " + f.Constraint.Kind + " binds"
		}
		place := s.Scope + " " + cmp.Or(s.Name, "(all racks)")
		rows = append(rows, []string{
			place, rate(s.Capacity), withPercent(&s.Guarantee, s.GuaranteePercent), withPercent(s.Max, s.MaxPercent), fmt.Sprint(s.Priority),
			rough(s.Demand), rough(&s.Allocation), rough(&s.Usage), remark,
		})
	}
	if !slices.ContainsFunc(f.Scopes, func(s api.Scope) bool { return s.Priority != 0 }) {
		dropColumn(rows, "PRIORITY")
	}
	indentedTable(w, "  ", rows)
	if len(f.Holders) > 0 {
		fmt.Fprintln(w, "  The rest goes to:")
	}
	for _, h := range f.Holders {
		if h.Elsewhere {
			fmt.Fprintf(w, "    %s on other hosts: %s\n", h.Service, rough(&h.Allocation))
		} else {
			fmt.Fprintf(w, "    %s: %s, with %s\n", h.Service, rough(&h.Allocation), terms(h.Share))
		}
	}
	if len(f.Remedies) > 0 {
		fmt.Fprintln(w, "  To get more:")
	}
	lines(w, "    ", f.Remedies)
}

// terms words what lets a share hold bandwidth against its siblings.
func terms(s api.Share) string {
	text := fmt.Sprintf("a guarantee of %s and a weight of %v", withPercent(&s.Guarantee, s.GuaranteePercent), s.Weight)
	if s.Priority != 0 {
		return fmt.Sprintf("a priority of %d, %s", s.Priority, text)
	}
	return text
}

// withPercent returns a rate, and the percentage that it comes from, if any.
func withPercent(r *units.Rate, percent float64) string {
	if percent == 0 {
		return rate(r)
	}
	return fmt.Sprintf("%s (%v%%)", rate(r), percent)
}

// capacity returns one rate, or that of each direction if they differ.
func capacity(lower *units.Rate, byDirection *api.Duplex) string {
	if byDirection == nil {
		return rate(lower)
	}
	return fmt.Sprintf("%s tx, %s rx", rate(byDirection.TX), rate(byDirection.RX))
}

// dropColumn removes the column that has a heading in the first row.
func dropColumn(rows [][]string, heading string) {
	column := slices.Index(rows[0], heading)
	for i := range rows {
		rows[i] = slices.Delete(rows[i], column, column+1)
	}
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
	if t.Name == "" {
		fmt.Fprintf(w, "Across the fabric, with a capacity of %s. Try --rack or --host.\n", capacity(t.Capacity, t.CapacityByDirection))
	} else {
		fmt.Fprintf(w, "%s %s, with a capacity of %s.\n", map[string]string{"machine": "On host", "rack": "In rack"}[t.Scope], t.Name, capacity(t.Capacity, t.CapacityByDirection))
	}
	shown := t.Services
	if room := max(height-margin, 1); height != 0 && len(shown) > room {
		shown = slices.DeleteFunc(slices.Clone(shown), isIdle)
		shown = shown[:min(len(shown), room)]
	}
	rows := [][]string{{"SERVICE", "TX", "RX", "IN RACK", "GUARANTEE", "MAX", "PRIORITY", "LIMITED BY"}}
	for _, s := range shown {
		name := strings.Repeat("  ", strings.Count(s.Path, "/")) + path.Base(s.Path)
		inRack := max(s.TX.InRack, s.RX.InRack)
		rows = append(rows, []string{
			name, rough(&s.TX.Usage), rough(&s.RX.Usage), rough(&inRack),
			bothDirections(&s.TX.Guarantee, &s.RX.Guarantee), bothDirections(s.TX.Max, s.RX.Max), priorities(s), limitedBy(s),
		})
	}
	if t.Scope == "machine" { // a host's TX and RX include its traffic within the rack
		dropColumn(rows, "IN RACK")
	}
	if !slices.ContainsFunc(t.Services, func(s api.Service) bool { return s.TX.Priority != 0 || s.RX.Priority != 0 }) {
		dropColumn(rows, "PRIORITY")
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

// priorities returns "TX/RX", or one priority if the two are equal.
func priorities(s api.Service) string {
	if s.TX.Priority == s.RX.Priority {
		return fmt.Sprint(s.TX.Priority)
	}
	return fmt.Sprintf("%d/%d", s.TX.Priority, s.RX.Priority)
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
