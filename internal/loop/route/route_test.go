package route

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/testkit/seeded"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
)

// On any graph with any links down, a flood reaches each connected switch once,
// and every choice of ports brings a packet to its host if a flood gets there.
func TestNoLoopsAndNoBlackHoles(t *testing.T) {
	seeded.Check(t, 300, func(t *rapid.T) {
		n := rapid.IntRange(2, 7).Draw(t, "switches")
		var switches, racks, links []string
		for i := range n {
			switches = append(switches, fmt.Sprintf("{name: s%d, dpid: %d}", i, i+1))
			racks = append(racks, fmt.Sprintf("{name: r%d, switch: s%[1]d, hosts: {name: h%[1]d, port: 99, rate: 1G, addresses: 10.0.0.%[1]d}}", i))
		}
		for port := range rapid.IntRange(0, 12).Draw(t, "links") {
			from := rapid.IntRange(0, n-1).Draw(t, "from")
			links = append(links, fmt.Sprintf(`{from: "s%d:%d", to: "s%d:%[2]d"}`, from, port+1, (from+rapid.IntRange(1, n-1).Draw(t, "to"))%n))
		}
		p, _, err := policy.Check(document.File{Data: fmt.Appendf(nil, "{kind: topology, version: 1, switches: [%s], racks: [%s], links: [%s]}",
			strings.Join(switches, ","), strings.Join(racks, ","), strings.Join(links, ","))})
		if err != nil {
			t.Fatal(err)
		}
		site, far := p.Topology, map[topology.Port]topology.Port{}
		for _, l := range site.Links {
			if rapid.IntRange(0, 3).Draw(t, "state") > 0 {
				far[l.From], far[l.To] = l.To, l.From
			}
		}
		tables := Compute(site, func(l *topology.Link) bool { return far[l.From] == l.To })

		for _, target := range site.Switches {
			reached := map[*topology.Switch]bool{}
			var flood func(in topology.Port)
			flood = func(in topology.Port) {
				if reached[in.Switch] {
					t.Fatalf("a flood from %s comes to %s twice", target.Name, in.Switch.Name)
				}
				reached[in.Switch] = true
				for out, next := range far {
					if out.Switch == in.Switch && out != in && !slices.Contains(tables[next.Switch].Blocked, next.Number) {
						flood(next)
					}
				}
			}
			flood(topology.Port{Switch: target})

			var follow func(s *topology.Switch, hops int)
			follow = func(s *topology.Switch, hops int) {
				i := slices.IndexFunc(tables[s].Routes, func(r Route) bool { return r.Prefixes[0] == target.Rack.Hosts[0].Addresses[0] })
				if hops > n || i < 0 || len(tables[s].Routes[i].Ports) == 0 {
					t.Fatalf("a packet for %s is lost at %s after %d hops", target.Name, s.Name, hops)
				}
				for _, port := range tables[s].Routes[i].Ports {
					if s != target {
						follow(far[topology.Port{Switch: s, Number: port}].Switch, hops+1)
					}
				}
			}
			for from, to := range far {
				if reached[from.Switch] != reached[to.Switch] {
					t.Fatalf("a flood from %s stops at %s", target.Name, from.Switch.Name)
				} else if reached[from.Switch] {
					follow(from.Switch, 0)
				}
			}
		}
	})
}
