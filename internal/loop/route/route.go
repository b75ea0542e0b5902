// Package route finds the paths of "forwarding: ecmp" over the links that are up.
package route

import (
	"net/netip"
	"slices"

	"github.com/parley-sdn/parley/topology"
)

// Table is what one switch needs to forward. It is read-only.
type Table struct {
	Routes []Route
	// Blocked are the ports that are not on the spanning tree, which takes all that has no Route.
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
	g, tables := graph{}, make(map[*topology.Switch]*Table, len(t.Switches))
	for _, s := range t.Switches {
		tables[s] = new(Table)
	}
	for _, l := range t.Links {
		if up(l) {
			g[l.From.Switch], g[l.To.Switch] = append(g[l.From.Switch], l), append(g[l.To.Switch], l)
		}
	}
	tree := map[*topology.Link]bool{}
	for _, island := range t.Islands() {
		spanned := map[*topology.Switch]int{}
		for _, s := range island {
			if _, done := spanned[s]; !done {
				g.walk(s, spanned, func(l *topology.Link) { tree[l] = true })
			}
			if s.Rack != nil {
				g.addRoutes(s.Rack, island, tables)
			}
		}
	}
	for _, l := range t.Links {
		for _, end := range []topology.Port{l.From, l.To} {
			if !tree[l] {
				tables[end.Switch].Blocked = append(tables[end.Switch].Blocked, end.Number)
			}
		}
	}
	return tables
}

type graph map[*topology.Switch][]*topology.Link

// walk notes each switch's distance from root, and calls take with the link that first reaches it.
func (g graph) walk(root *topology.Switch, distance map[*topology.Switch]int, take func(*topology.Link)) {
	distance[root] = 0
	for queue := []*topology.Switch{root}; len(queue) > 0; queue = queue[1:] {
		for _, l := range g[queue[0]] {
			next := l.FarEnd(queue[0]).Switch
			if _, seen := distance[next]; !seen {
				distance[next], queue = distance[queue[0]]+1, append(queue, next)
				take(l)
			}
		}
	}
}

func (g graph) addRoutes(r *topology.Rack, island []*topology.Switch, tables map[*topology.Switch]*Table) {
	distance, prefixes := map[*topology.Switch]int{}, r.Prefixes()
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
	}
	for _, h := range r.Hosts {
		tables[r.Switch].Routes = append(tables[r.Switch].Routes, Route{h.Addresses, []uint32{h.Port}})
	}
}
