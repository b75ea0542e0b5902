package show

import (
	"fmt"
	"io"
	"strings"

	"github.com/parley-sdn/parley/api"
)

// Checks prints the checks for an agent and those for a lab. Either list may be empty.
func Checks(w io.Writer, agent, lab []api.Check) {
	checkList(w, "For an agent:", agent)
	if len(agent) > 0 && len(lab) > 0 {
		fmt.Fprintln(w)
	}
	checkList(w, "For a lab:", lab)
}

func checkList(w io.Writer, title string, checks []api.Check) {
	if len(checks) > 0 {
		fmt.Fprintln(w, title)
	}
	for _, c := range checks {
		fmt.Fprintf(w, "  %-8s %-11s %s\n", c.State, c.Name, strings.Join(strings.Fields(c.Detail), " "))
		if c.Remedy != "" {
			fmt.Fprintf(w, "  %-8s %-11s Remedy: %s\n", "", "", c.Remedy)
		}
	}
}
