package pipeline

import (
	"net/netip"
	"slices"

	"github.com/parley-sdn/parley/switchagent/internal/openflow"
)

// forwardingTables is how many tables Parley's own forwarding takes at most: one for routes, and one to spread UDP.
const forwardingTables = 2

// The priorities in the table of routes.
const (
	priorityFlood   = 1 + iota // sends what has no route out of all other ports
	priorityBlocked            // drops such a packet if it came over a link that is not on the spanning tree
	priorityGateway
	priorityRoute
)

// The priorities in the table that spreads UDP.
const (
	priorityAnyProtocol = 1 + iota
	priorityUDP
)

// spreadMask is the bits of each UDP port that choose among parallel links. Each more bit takes four times the flows.
const spreadMask = 0b11

// outside is what a gateway takes: all of IPv4, and IPv6 but for its link-local addresses.
var outside = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/1"), netip.MustParsePrefix("fc00::/7")}

// addForwarding returns the instructions that hand a metered packet to whatever forwards it.
// If that is Parley, it adds the flows for it, from the given table on.
func (l *layout) addForwarding(table uint8) openflow.Instructions {
	switch mode := l.Policy.Topology.Forwarding; {
	case mode.Normal:
		return openflow.Instructions{Output: openflow.PortNormal}
	case mode.Table != 0:
		return openflow.Instructions{Goto: mode.Table}
	}
	if l.Routes != nil {
		r := router{layout: l, table: table, numbers: newNumbering(portsField), spreadSets: map[string]openflow.Metadata{}}
		r.addRoutes()
	}
	return openflow.Instructions{Goto: table}
}

// A router builds Parley's own forwarding.
type router struct {
	*layout
	table      uint8
	numbers    numbering
	spreadSets map[string]openflow.Metadata // by portsKey
}

// addRoutes routes ARP and neighbor solicitations by the address that they ask for, so only what is for no known host is ever flooded.
func (r router) addRoutes() {
	r.add(r.table, priorityFlood, openflow.Match{}, openflow.Instructions{Output: openflow.PortAll}, rankEssential)
	for _, port := range r.Routes.Blocked {
		r.add(r.table, priorityBlocked, openflow.Match{InPort: port}, openflow.Instructions{}, rankEssential)
	}
	for _, route := range r.Routes.Routes {
		for _, prefix := range route.Prefixes {
			for _, target := range r.targetsIn(prefix) {
				r.addRoute(priorityRoute, askingFor(target), route.Ports, rankRoute)
			}
			r.addRoute(priorityRoute, toPrefix(prefix), route.Ports, rankRoute)
		}
	}
	if r.Routes.Gateway == nil {
		return
	}
	for _, prefix := range outside {
		m := toPrefix(prefix)
		m.Unicast = true // broadcasts and multicasts are still flooded
		r.addRoute(priorityGateway, m, r.Routes.Gateway.Ports, rankGateway)
	}
}

// targetsIn returns the parts in which the switch can match requests for the addresses of a prefix. OpenFlow 1.3 has no
// mask on the target of a neighbor solicitation. There a small prefix is listed, and the solicitations for a larger one are flooded.
func (r router) targetsIn(p netip.Prefix) (targets []netip.Prefix) {
	const mostListedBits = 8
	if r.portMasks || p.Addr().Is4() {
		return []netip.Prefix{p}
	}
	if p.Addr().BitLen()-p.Bits() > mostListedBits {
		return nil
	}
	for a := p.Addr(); p.Contains(a); a = a.Next() {
		targets = append(targets, netip.PrefixFrom(a, a.BitLen()))
	}
	return targets
}

// addRoute sends packets out of a single port, or through a group of several. With no ports it drops them.
func (r router) addRoute(priority int, m openflow.Match, ports []uint32, w rank) {
	switch {
	case len(ports) == 1:
		r.add(r.table, priority, m, openflow.Instructions{Output: ports[0]}, w)
	case len(ports) > 1 && r.isStaged && r.portMasks:
		r.add(r.table, priority, m, openflow.Instructions{WriteMetadata: r.spreadOver(ports), Goto: r.table + 1}, w)
	default:
		r.add(r.table, priority, m, openflow.Instructions{}, w).ports = ports
	}
}

// spreadOver returns the metadata that leads to some ports in the next table, and adds that table's flows for it.
//
// Open vSwitch picks a group's port by a hash that leaves out UDP ports, so all UDP between two hosts would take one link.
// Here the low bits of those ports choose among groups that have the same ports in a rotated order.
func (r router) spreadOver(ports []uint32) openflow.Metadata {
	key := portsKey(ports)
	if set, exists := r.spreadSets[key]; exists {
		return set
	}
	set := portsField.is(r.numbers.next(key))
	r.spreadSets[key] = set
	r.add(r.table+1, priorityAnyProtocol, openflow.Match{Metadata: set}, openflow.Instructions{}, rankEssential).ports = ports
	for source := range uint16(spreadMask + 1) {
		for destination := range uint16(spreadMask + 1) {
			turn := int(source+destination) % len(ports)
			if turn == 0 {
				continue
			}
			for _, ethType := range []uint16{openflow.EthIPv4, openflow.EthIPv6} {
				m := openflow.Match{
					Metadata: set, EthType: ethType, Protocol: openflow.Byte{Value: protocolUDP, IsSet: true},
					SourcePort:      openflow.MaskedPort{Value: source, Mask: spreadMask},
					DestinationPort: openflow.MaskedPort{Value: destination, Mask: spreadMask},
				}
				r.add(r.table+1, priorityUDP, m, openflow.Instructions{}, rankSpread).ports = slices.Concat(ports[turn:], ports[:turn])
			}
		}
	}
	return set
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
