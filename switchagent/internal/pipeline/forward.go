package pipeline

import (
	"net/netip"

	"github.com/parley-sdn/parley/switchagent/internal/openflow"
)

// Priorities in the forwarding table.
const (
	priorityFlood = 1 + iota
	priorityBlocked
	priorityRoute
)

// route adds Parley's own forwarding. ARP and neighbor solicitations follow the
// address that they ask for, so only what no host has is ever flooded.
func (w *wanted) route() {
	add := func(priority int, m openflow.Match, in openflow.Instructions, ports []uint32) {
		w.add(forwardTable, priority, m, in, Slot{})
		w.flows[len(w.flows)-1].ports = ports
	}
	add(priorityFlood, openflow.Match{}, openflow.Instructions{Output: openflow.PortAll}, nil)
	for _, port := range w.Routes.Blocked {
		add(priorityBlocked, openflow.Match{InPort: port}, openflow.Instructions{}, nil)
	}
	for _, r := range w.Routes.Routes {
		in, group := openflow.Instructions{}, r.Ports
		if len(r.Ports) == 1 {
			in.Output, group = r.Ports[0], nil
		}
		for _, prefix := range r.Prefixes {
			add(priorityRoute, askingFor(prefix), in, group)
			add(priorityRoute, expandPeer(prefix), in, group)
		}
	}
}

func askingFor(p netip.Prefix) openflow.Match {
	if p.Addr().Is4() {
		return openflow.Match{EthType: openflow.EthARP, Target: unlessAll(p)}
	}
	m := neighborMatch(neighborSolicitation)
	m.Target = unlessAll(p)
	return m
}
