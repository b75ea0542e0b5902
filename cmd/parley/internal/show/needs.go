package show

import (
	"fmt"
	"io"

	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/internal/strict"
)

// Needs prints what each switch must hold. Switches that need the same have one row.
// growingRacks are those with a switch that hosts may join.
func Needs(w io.Writer, switches []orders.Needs, growingRacks []string) {
	if len(switches) == 0 {
		return
	}
	var kinds []orders.Needs // with no name
	names := map[orders.Needs][]string{}
	for _, needs := range switches {
		name := needs.Switch
		needs.Switch = ""
		if names[needs] == nil {
			kinds = append(kinds, needs)
		}
		names[needs] = append(names[needs], name)
	}
	rows := [][]string{{"SWITCH", "IF ALL HOSTS HAVE AGENTS", "IF ONE RACK HAS NO AGENTS"}}
	for _, needs := range kinds {
		name := names[needs][0]
		if others := len(names[needs]) - 1; others > 0 {
			name += fmt.Sprintf(" and %d more", others)
		}
		rows = append(rows, []string{name, switchSize(needs.WithAgents), switchSize(needs.RackWithoutAgents)})
	}
	table(w, rows)
	if len(growingRacks) > 0 {
		fmt.Fprintf(w, "These count only listed hosts. Those that join %s need more flows and meters; list them in a copy to see how many.\n", strict.Abridge(growingRacks))
	}
}

func switchSize(s orders.Size) string {
	return Count(s.Flows, "flow", "flows") + ", " + Count(s.Meters, "meter", "meters")
}
