package pipeline

import (
	"net/netip"

	"github.com/parley-sdn/parley/switchagent/internal/openflow"
)

// The priorities in the forwarding table.
const (
	priorityFlood   = 1 + iota // sends what has no route out of all other ports
	priorityBlocked            // drops such a packet if it came over a link that is not on the spanning tree
	priorityRoute
)

// addForwarding adds Parley's own forwarding. ARP and neighbor solicitations are routed
// by the address that they ask for, so only what is for no known host is ever flooded.
func (l *layout) addForwarding() {
	l.addFlow(forwardTable, priorityFlood, openflow.Match{}, openflow.Instructions{Output: openflow.PortAll}, Slot{})
	for _, port := range l.Routes.Blocked {
		l.addFlow(forwardTable, priorityBlocked, openflow.Match{InPort: port}, openflow.Instructions{}, Slot{})
	}
	for _, r := range l.Routes.Routes {
		for _, prefix := range r.Prefixes {
			l.addRoute(askingFor(prefix), r.Ports)
			l.addRoute(toPrefix(prefix), r.Ports)
		}
	}
}

// addRoute sends packets out of a single port, or through a group of several. With no ports it drops them.
func (l *layout) addRoute(m openflow.Match, ports []uint32) {
	if len(ports) == 1 {
		l.addFlow(forwardTable, priorityRoute, m, openflow.Instructions{Output: ports[0]}, Slot{})
		return
	}
	l.addFlow(forwardTable, priorityRoute, m, openflow.Instructions{}, Slot{})
	l.flows[len(l.flows)-1].ports = ports
}

// askingFor matches the ARP packets or neighbor solicitations whose target is in a prefix.
func askingFor(p netip.Prefix) openflow.Match {
	if p.Addr().Is4() {
		return openflow.Match{EthType: openflow.EthARP, Target: prefixField(p)}
	}
	m := neighborMatch(neighborSolicitation)
	m.Target = prefixField(p)
	return m
}
