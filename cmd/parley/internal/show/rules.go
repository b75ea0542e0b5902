package show

import (
	"cmp"
	"fmt"
	"io"

	"github.com/parley-sdn/parley/api"
)

// mostRules keeps a list of rules short enough to read.
const mostRules = 8

// rules prints some under a heading, or nothing if there are none.
func rules(w io.Writer, heading string, list []api.Rule) {
	if len(list) == 0 {
		return
	}
	fmt.Fprintln(w, heading)
	var rows [][]string
	for _, r := range list[:min(len(list), mostRules)] {
		rows = append(rows, []string{r.Service, cmp.Or(r.Text, "(not yours to read)"), "at " + r.StatedAt})
	}
	indentedTable(w, "  ", rows)
	if len(list) > mostRules {
		fmt.Fprintf(w, "  And %d more.\n", len(list)-mostRules)
	}
}

// chargeRules prints why a packet is charged as it is, and what else may happen to it.
func chargeRules(w io.Writer, c api.Charge) {
	rules(w, fmt.Sprintf("On %s it matches:", c.Host), c.Rules)
	side := map[string]string{"tx": "from", "rx": "to"}[c.Direction]
	heading := fmt.Sprintf("On %s an earlier rule may take it, depending on its owner; add that, like \"%s unit NAME\":", c.Host, side)
	rules(w, heading, c.Candidates)
}
