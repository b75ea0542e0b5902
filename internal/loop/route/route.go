// Package route finds the paths of "forwarding: ecmp" over the links that are up.
//
// A packet for a known host takes any shortest path to that host's rack, and one for the world outside to the gateway.
// Other packets, such as broadcasts, are flooded along a spanning tree, so that they cannot loop.
// If failed links cut a rack off, the routes to it have no ports, and its packets are dropped.
package route

import (
	"net/netip"
	"slices"

	"github.com/parley-sdn/parley/topology"
)

// Table is what one switch needs to forward. It is read-only.
type Table struct {
	Routes []Route
	// Gateway leads to the host that takes packets for addresses outside the site. It has no Prefixes, and is nil if there is no such host.
	Gateway *Route
	// Blocked are the ports that are not on the spanning tree, along which packets with no Route are flooded.
	Blocked []uint32
}

// Route sends packets for some addresses to one of some ports. With no ports, they are dropped.
type Route struct {
	Prefixes []netip.Prefix
	Ports    []uint32 // sorted
}

// Compute returns each switch's table. A route takes every port that leads
// closer to its rack, so no packet comes back to where it was.
func Compute(t *topology.Topology, up func(*topology.Link) bool) map[*topology.Switch]*Table {
	tables := make(map[*topology.Switch]*Table, len(t.Switches))
	for _, s := range t.Switches {
		tables[s] = new(Table)
	}
	g := newGraph(t.Links, up)
	islands := t.Islands()
	for _, island := range islands {
		for _, s := range island {
			if s.Rack != nil {
				g.addRoutes(s.Rack, island, tables)
			}
		}
	}
	tree := g.spanningTree(islands)
	for _, l := range t.Links {
		if tree[l] {
			continue
		}
		for _, end := range []topology.Port{l.From, l.To} {
			tables[end.Switch].Blocked = append(tables[end.Switch].Blocked, end.Number)
		}
	}
	return tables
}

// A graph has each switch's links that are up.
type graph map[*topology.Switch][]*topology.Link

func newGraph(links []*topology.Link, up func(*topology.Link) bool) graph {
	g := graph{}
	for _, l := range links {
		if up(l) {
			g[l.From.Switch] = append(g[l.From.Switch], l)
			g[l.To.Switch] = append(g[l.To.Switch], l)
		}
	}
	return g
}

// spanningTree returns the links of one tree for each set of switches that can reach each other.
func (g graph) spanningTree(islands [][]*topology.Switch) map[*topology.Link]bool {
	tree := map[*topology.Link]bool{}
	reached := map[*topology.Switch]int{}
	for _, island := range islands {
		for _, s := range island {
			if _, done := reached[s]; !done {
				g.walk(s, reached, func(l *topology.Link) { tree[l] = true })
			}
		}
	}
	return tree
}

// walk searches breadth first. It notes each switch's distance from root, and calls visit with the link that first reaches it.
func (g graph) walk(root *topology.Switch, distance map[*topology.Switch]int, visit func(*topology.Link)) {
	distance[root] = 0
	for queue := []*topology.Switch{root}; len(queue) > 0; queue = queue[1:] {
		here := queue[0]
		for _, l := range g[here] {
			next := l.FarEnd(here).Switch
			if _, seen := distance[next]; !seen {
				distance[next] = distance[here] + 1
				queue = append(queue, next)
				visit(l)
			}
		}
	}
}

// addRoutes gives the rack's own switch a route to each of its hosts, and the island's other switches a route to the rack.
func (g graph) addRoutes(r *topology.Rack, island []*topology.Switch, tables map[*topology.Switch]*Table) {
	// The rack's subnets get no route. Its switch floods what is for no host, and a route back to it could make a loop.
	prefixes := topology.Cover(r.Hosts)
	hasGateway := slices.ContainsFunc(r.Hosts, func(h *topology.Host) bool { return h.Gateway })
	distance := map[*topology.Switch]int{}
	g.walk(r.Switch, distance, func(*topology.Link) {})
	for _, s := range island {
		if s == r.Switch {
			continue
		}
		route := Route{Prefixes: prefixes}
		for _, l := range g[s] {
			if distance[l.FarEnd(s).Switch] < distance[s] {
				route.Ports = append(route.Ports, l.End(s).Number)
			}
		}
		slices.Sort(route.Ports)
		tables[s].Routes = append(tables[s].Routes, route)
		if hasGateway {
			tables[s].Gateway = &Route{Ports: route.Ports}
		}
	}
	own := tables[r.Switch]
	for _, h := range r.Hosts {
		own.Routes = append(own.Routes, Route{Prefixes: h.Addresses, Ports: []uint32{h.Port}})
		if h.Gateway {
			own.Gateway = &Route{Ports: []uint32{h.Port}}
		}
	}
}

// HasLoop reports whether some switches are joined by more than one path.
func HasLoop(t *topology.Topology) bool { return len(t.Links) > len(t.Switches)-len(t.Islands()) }
