package show

import (
	"fmt"
	"io"
	"strings"

	"github.com/parley-sdn/parley/api"
)

// JoinedHosts prints one row for each host, and then their problems.
func JoinedHosts(w io.Writer, joined api.JoinedHosts) {
	if len(joined.Hosts) == 0 {
		fmt.Fprintln(w, "No host has joined.")
		return
	}
	rows := [][]string{{"HOST", "RACK", "PORT", "RATE", "STATE", "ADDRESSES"}}
	var problems []string
	for _, h := range joined.Hosts {
		port := "-"
		if h.Port != 0 {
			port = fmt.Sprint(h.Port)
		}
		var addresses []string
		for _, a := range h.Addresses {
			addresses = append(addresses, a.String())
		}
		rows = append(rows, []string{h.Name, h.Rack, port, h.Rate.String(), string(h.State), strings.Join(addresses, " ")})
		if h.Problem != "" {
			problems = append(problems, h.Name+": "+h.Problem)
		}
	}
	table(w, rows)
	if len(problems) > 0 {
		fmt.Fprintln(w)
	}
	lines(w, "", problems)
}

// RemovedHosts prints one line for each host, and what stays on them.
func RemovedHosts(w io.Writer, removed api.JoinedHosts, dryRun bool) {
	if len(removed.Hosts) == 0 {
		fmt.Fprintln(w, "No joined host is absent.")
	}
	outcome := "removed"
	if dryRun {
		outcome = "would be removed"
	}
	for _, h := range removed.Hosts {
		fmt.Fprintf(w, "host %s %s\n", h.Name, outcome)
	}
	if len(removed.Hosts) > 0 {
		fmt.Fprintln(w, `A removed host keeps its caps until you run "parley agent --clean" on it, or it restarts.`)
	}
}
