package simulator

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/parley-sdn/parley/units"
)

// phaseLength leaves 6 s to settle. A new controller may learn for 2 s, and a missing agent is waited for as long.
const phaseLength = 8 * time.Second

// A generator draws the parts of a Scenario.
type generator struct {
	*rand.Rand
	hosts       []string
	rackOf      map[string]int
	leaves      []string
	hasSwitches bool
	// extras draws priorities, percentages and rates by direction. It is nil in a scenario that has none.
	extras *rand.Rand
}

// Random returns the Scenario of a seed: a few small racks, a policy with nested guarantees, caps and
// weights in all scopes, and three phases in which flows, agents and controllers come and go.
// An odd seed adds priorities, percentages and rates by direction.
func Random(seed uint64) Scenario {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 0)), rackOf: map[string]int{}}
	if seed%2 == 1 {
		g.extras = rand.New(rand.NewPCG(seed, 1))
	}
	s := Scenario{Documents: g.topology() + "---\n" + g.policy(), Delay: oneOf(g, 0, 0, step, 4*step)}
	phase := Phase{Length: phaseLength, Controllers: []string{"c1"}}
	for range 3 {
		phase.Controllers = g.controllers(phase.Controllers)
		phase.Agentless = g.agentless(phase.Agentless)
		phase.Flows = g.flows(phase)
		s.Phases = append(s.Phases, phase)
	}
	return s
}

func oneOf[T any](g *generator, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g *generator) sometimes() bool { return g.IntN(3) == 0 }

func (g *generator) sometimesExtra() bool { return g.extras != nil && g.extras.IntN(3) == 0 }

// rates returns a rate in Mbit/s for a topology. Sometimes one direction has twice as much.
func (g *generator) rates(mbit int) string {
	if !g.sometimesExtra() {
		return fmt.Sprintf("%dMbit", mbit)
	}
	rates := [2]int{mbit, mbit}
	rates[g.extras.IntN(2)] *= 2
	return fmt.Sprintf("{tx: %dMbit, rx: %dMbit}", rates[0], rates[1])
}

func (g *generator) topology() string {
	g.hasSwitches = !g.sometimes()
	var switches, links, racks string
	for r := range 2 + g.IntN(2) {
		var hosts []string
		for port := range 1 + g.IntN(3) {
			name := fmt.Sprintf("h%d%d", r+1, port+1)
			g.hosts = append(g.hosts, name)
			g.rackOf[name] = r
			host := fmt.Sprintf("name: %s, rate: %s, addresses: 10.0.%d.%d", name, g.rates(oneOf(g, 150, 200, 400)), r+1, port+1)
			if g.hasSwitches {
				host += fmt.Sprintf(", port: %d", port+1)
			}
			hosts = append(hosts, "{"+host+"}")
		}
		rate := oneOf(g, 100, 100, 200)
		uplink := "rate: " + g.rates(rate)
		if g.hasSwitches {
			switches += fmt.Sprintf(", {name: tor%d, dpid: %[1]d}", r+1)
			links += fmt.Sprintf("  - {from: 'tor%d:51', to: 'spine:%[1]d', rate: %dMbit}\n", r+1, rate)
			uplink = fmt.Sprintf("switch: tor%d", r+1)
		}
		racks += fmt.Sprintf("  - {name: r%d, %s, hosts: [%s]}\n", r+1, uplink, strings.Join(hosts, ", "))
	}
	text := "kind: topology\nversion: 1\n"
	if g.hasSwitches {
		text += "switches: [{name: spine, dpid: 100}" + switches + "]\nlinks:\n" + links
	}
	return text + "racks:\n" + racks
}

func (g *generator) policy() string {
	text := "kind: policy\nversion: 1\nservices:\n"
	for i, name := range []string{"a", "b", "c"}[:2+g.IntN(2)] {
		service := fmt.Sprintf("name: %s, match: {port: %d}%s", name, i+1, g.shares(true))
		if i == 0 && g.sometimes() {
			service += fmt.Sprintf(", services: [{name: x, match: {dscp: 1}%s}, {name: y, match: {dscp: 2}%s}]", g.shares(false), g.shares(false))
			g.leaves = append(g.leaves, name+"/x", name+"/y")
		} else {
			g.leaves = append(g.leaves, name)
		}
		text += "  - {" + service + "}\n"
	}
	return text
}

// shares draws rates so that any three guarantees fit everywhere, and lie below every cap.
func (g *generator) shares(mayGuarantee bool) (text string) {
	for _, scope := range []string{"machine", "rack", "fabric"} {
		var terms []string
		unit := "Mbit"
		if scope != "fabric" && g.sometimesExtra() {
			unit = "%"
		}
		if mayGuarantee && scope != "fabric" && g.sometimes() {
			terms = append(terms, fmt.Sprintf("%s: %d%s", oneOf(g, "min", "floor"), 10+g.IntN(21), unit))
		}
		if g.IntN(5) == 0 {
			terms = append(terms, fmt.Sprintf("max: %d%s", 30+g.IntN(60), unit))
		}
		if scope == "rack" && g.sometimes() {
			terms = append(terms, fmt.Sprintf("weight: %v", oneOf(g, 0.5, 2, 3)))
		}
		if g.sometimesExtra() {
			terms = append(terms, fmt.Sprintf("priority: %d", g.extras.IntN(3)-1))
		}
		if len(terms) > 0 {
			text += fmt.Sprintf(", %s: {%s}", scope, strings.Join(terms, ", "))
		}
	}
	return text
}

// controllers keeps the eldest first.
func (g *generator) controllers(before []string) []string {
	if !g.sometimes() {
		return before
	}
	next := slices.Clone(before)
	if g.IntN(2) == 0 {
		next = next[1:]
	}
	if len(next) == 0 || g.IntN(2) == 0 {
		next = append(next, before[len(before)-1]+"+")
	}
	return next
}

// agentless picks a host only where a switch can stand in for it.
func (g *generator) agentless(before []string) []string {
	switch {
	case !g.hasSwitches || !g.sometimes():
		return before
	case len(before) > 0:
		return nil
	}
	return []string{oneOf(g, g.hosts...)}
}

// flows keeps some of a phase's, and starts others. A host with no agent receives only
// from other racks, since within its own no receive limit holds for it.
func (g *generator) flows(p Phase) (flows []Flow) {
	add := func(f Flow) {
		lacksAgent := slices.Contains(p.Agentless, f.To)
		if f.From != f.To && !slices.Contains(flows, f) && (!lacksAgent || g.rackOf[f.From] != g.rackOf[f.To]) {
			flows = append(flows, f)
		}
	}
	for _, f := range p.Flows {
		if !g.sometimes() {
			add(f)
		}
	}
	for range 1 + g.IntN(4) {
		udp := oneOf(g, 0, 0, 5, 20, 150) * int(units.Mbit)
		add(Flow{From: oneOf(g, g.hosts...), To: oneOf(g, g.hosts...), Service: oneOf(g, g.leaves...), UDP: units.Rate(udp)})
	}
	return flows
}
