package show

import (
	"fmt"
	"io"
	"strings"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/units"
)

// Network prints a topology document, in which each switch with hosts is a rack.
func Network(w io.Writer, n api.Network) {
	fmt.Fprint(w, `# Review this before you apply it. Rates are the speeds that ports report, and a
# virtual port reports 10Gbit whatever it is shaped to. Only hosts that answered are here.
kind: topology
version: 1
name: discovered
switches:
`)
	for _, s := range n.Switches {
		fmt.Fprintf(w, "  - {name: %q, dpid: %s}\n", s.Name, s.DPID)
	}
	fmt.Fprintln(w, "links:")
	for _, l := range n.Links {
		fmt.Fprintf(w, "  - {from: \"%s:%d\", to: \"%s:%d\", rate: %s}\n", l.From.Switch, l.From.Port, l.To.Switch, l.To.Port, speed(l.Rate))
	}
	fmt.Fprintln(w, "racks:")
	for i, h := range n.Hosts {
		if i == 0 || n.Hosts[i-1].Switch != h.Switch {
			fmt.Fprintf(w, "  - name: \"rack-%s\"\n    switch: %[1]q\n    hosts:\n", h.Switch)
		}
		var addresses []string
		for _, a := range h.Addresses {
			addresses = append(addresses, a.Addr().String())
		}
		fmt.Fprintf(w, "      - {name: %q, port: %d, rate: %s, addresses: [%s]}\n", h.Name, h.Port, speed(h.Rate), strings.Join(addresses, ", "))
	}
}

// speed gives an unknown rate as a word that the document's reader will refuse, with its line.
func speed(r *units.Rate) string {
	if r == nil {
		return "unknown"
	}
	return r.String()
}
