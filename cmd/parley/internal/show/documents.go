package show

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/units"
)

// Documents prints one row for each document.
func Documents(w io.Writer, list api.Documents) {
	if len(list.Documents) == 0 {
		fmt.Fprintln(w, "No document is stored, or none that the token may read.")
		return
	}
	rows := [][]string{{"DOCUMENT", "SIZE", "EXPIRES"}}
	for _, d := range list.Documents {
		rows = append(rows, []string{d.String(), units.Size(len(d.Text)).String(), timestamp(d.Expires)})
	}
	table(w, rows)
}

func timestamp(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(time.RFC3339)
}

// Applied prints what happened to each document, and for a dry run what would happen to the traffic.
func Applied(w io.Writer, a api.Applied) {
	if len(a.Changes) == 0 {
		fmt.Fprintln(w, "The documents are like that already.")
	}
	for _, c := range a.Changes {
		fmt.Fprintf(w, "%s %s", c.ID, c.Action)
		if a.DryRun {
			fmt.Fprint(w, " (dry run)")
		}
		fmt.Fprint(w, "\n", c.Diff)
	}
	if a.Forecast != nil {
		forecast(w, *a.Forecast)
	}
	Warnings(w, a.Warnings)
}

func forecast(w io.Writer, f api.Forecast) {
	const most = 30 // rows, so that the table fits about one screen
	rows := [][]string{{"HOST", "SERVICE", "DIRECTION", "USES", "WOULD USE", "WOULD BE LIMITED BY"}}
	for _, s := range f.Endpoints[:min(len(f.Endpoints), most)] {
		rows = append(rows, []string{s.Host, s.Service, s.Direction, rough(&s.Before.Usage), rough(&s.After.Usage), s.After.LimitedBy})
	}
	fmt.Fprintln(w)
	if len(f.Endpoints) > 0 {
		table(w, rows)
	} else if len(f.Notes) == 0 {
		fmt.Fprintln(w, "No endpoint would get more or less than now.")
	}
	if more := f.Omitted + len(f.Endpoints) - most; more > 0 {
		fmt.Fprintf(w, "And %s.\n", Count(more, "smaller change", "smaller changes"))
	}
	lines(w, "", f.Notes)
}

// History prints one row for each change.
func History(w io.Writer, h api.History) {
	if len(h.Records) == 0 {
		fmt.Fprintln(w, "No change is on record.")
		return
	}
	const most = 3 // documents in a row, so that it fits one line
	rows := [][]string{{"NUMBER", "TIME", "CAUSE", "DOCUMENTS"}}
	for _, r := range h.Records {
		var changes []string
		for _, c := range r.Changes[:min(len(r.Changes), most)] {
			changes = append(changes, fmt.Sprintf("%s %s", c.ID, c.Action))
		}
		if len(r.Changes) > most {
			changes = append(changes, fmt.Sprintf("and %d more", len(r.Changes)-most))
		}
		rows = append(rows, []string{fmt.Sprint(r.Number), timestamp(r.Time), cause(r), strings.Join(changes, ", ")})
	}
	table(w, rows)
	if h.Next != "" {
		fmt.Fprintln(w, "There are older ones; raise --limit.")
	}
}

func cause(r api.Record) string {
	if r.Author == "" {
		return r.Cause
	}
	return r.Cause + " by " + r.Author
}

// Record prints one change, with its diffs.
func Record(w io.Writer, r api.Record) {
	fmt.Fprintf(w, "Change %d, %s: %s\n", r.Number, timestamp(r.Time), cause(r))
	Applied(w, api.Applied{Changes: r.Changes})
}

// Headroom prints one row for each place.
func Headroom(w io.Writer, h api.Headroom) {
	rows := [][]string{{"SCOPE", "NAME", "CAPACITY", "FREE TX", "FREE RX"}}
	for _, p := range h.Places {
		rows = append(rows, []string{p.Scope, cmp.Or(p.Name, "-"), capacity(p.Capacity, p.CapacityByDirection), rate(p.TX), rate(p.RX)})
	}
	table(w, rows)
}
