package policy_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// checkOn loads a topology's keys, unless they are empty, with a list of services in the file "p".
func checkOn(topology, services string) (*policy.Policy, error) {
	files := []document.File{{Name: "p", Data: []byte("{kind: policy, version: 1, services: [" + services + "]}")}}
	if topology != "" {
		files = append(files, document.File{Name: "t", Data: []byte("{kind: topology, version: 1, " + topology + "}")})
	}
	p, _, err := policy.Check(files...)
	return p, err
}

const mixedSpeeds = `fabric_rate: 1Gbit, racks: [{name: r, rate: {tx: 100Mbit, rx: 400Mbit}, hosts: [
  {name: slow, rate: 100Mbit}, {name: twin, rate: 100Mbit}, {name: fast, rate: {tx: 1Gbit, rx: 2Gbit}}]}]`

func TestAPercentageIsOfTheUsableCapacityThere(t *testing.T) {
	p, err := checkOn(mixedSpeeds, `{name: a, match: {port: 1}, machine: {floor: 60%, priority: 1}, rack: {max: 29%}, fabric: {min: 0.5 %},
	  overrides: {hosts: fast, machine: {rx: {priority: -2}}}},
	  {name: b, services: [{name: x, machine: {min: 10%}}, {name: y, machine: {min: 1Mbit}}]}`)
	if err != nil {
		t.Fatal(err)
	}
	a, all := p.Service("a"), units.Unlimited
	slow, fast, rack := p.OnHost(p.Topology.Host("slow")), p.OnHost(p.Topology.Host("fast")), p.OnRack(p.Topology.Rack("r"))
	floor := func(rate units.Rate, priority int32) policy.Share {
		return policy.Share{Guarantee: rate, Floor: true, Max: all, Weight: 1, Priority: priority, GuaranteePercent: 60}
	}
	for name, tc := range map[string]struct{ got, want policy.Share }{
		"slow":          {slow.Share(a, policy.RX), floor(54e6, 1)},
		"fast tx":       {fast.Share(a, policy.TX), floor(540e6, 1)},
		"fast rx":       {fast.Share(a, policy.RX), floor(1080e6, -2)},
		"a lost member": {slow.At(units.BothWays(45e6)).Share(a, policy.RX), floor(27e6, 1)},
		"rack rx":       {rack.Share(a, policy.RX), policy.Share{Max: 104.4e6, Weight: 1, MaxPercent: 29}},
		"fabric":        {p.OnFabric().Share(a, policy.TX), policy.Share{Guarantee: 5e6, Max: all, Weight: 1, GuaranteePercent: 0.5}},
		"a mixed sum":   {slow.Share(p.Service("b"), policy.TX), policy.Share{Guarantee: 10e6, Max: all, Weight: 1}},
	} {
		if tc.got != tc.want {
			t.Errorf("%s: got %+v, want %+v", name, tc.got, tc.want)
		}
	}
	if slow != p.OnHost(p.Topology.Host("twin")) || len(slow.Rules) == 0 {
		t.Errorf("hosts of one speed do not share a View, or it has no rules: %v", slow.Rules)
	}
}

func TestAdmissionOfPercentages(t *testing.T) {
	const oddRate = "racks: [{name: r, hosts: [{name: h, rate: 1000003bit}]}]"
	const objective = "latency: {size: 200kB, within: 40ms}" // It leaves 41.25 of 100 Mbit/s.
	for _, tc := range []struct{ topology, services, want string }{
		{oddRate, "{name: a, machine: {min: 29%}}, {name: b, machine: {min: 33.3333333%}}, {name: c, machine: {min: 37.6667%}}", ""},
		{mixedSpeeds, "{name: a, machine: {min: 60%}}, {name: b, machine: {min: 50%}}",
			"p:1: on host slow, host twin, host fast (tx and rx), machine guarantees add up to 110% (a 60%, b 50%), but the usable capacity is 100%: 10% short"},
		{mixedSpeeds, "{name: a, machine: {min: 60%}}, {name: b, machine: {min: 40Mbit}}",
			"p:1: on host slow, host twin (tx and rx), machine guarantees add up to 40Mbit + 60% = 94Mbit (a 60%, b 40Mbit), but the usable capacity is 90Mbit: 4Mbit short"},
		{mixedSpeeds, "{name: a, machine: {min: 60%, max: 1Gbit}}",
			"p:1: on host fast (rx), machine guarantee of a is 60% = 1.08Gbit, which is above its own max of 1Gbit: 80Mbit short"},
		{mixedSpeeds, "{name: a, rack: {min: 100Mbit}}",
			"p:1: on rack r (tx), rack guarantees add up to 100Mbit (a 100Mbit), but the usable capacity is 90Mbit: 10Mbit short"},
		{mixedSpeeds, "{name: a, rack: {max: 50Mbit}, services: {name: b, rack: {min: 50%}}}",
			"p:1: on rack r (rx), rack guarantees under a add up to 50% = 180Mbit (a/b 50%), but its max at p:1 is 50Mbit: 130Mbit short"},
		{mixedSpeeds, "{name: a, machine: {min: 60%, max: 50%}}",
			"p:1: on host slow, host twin, host fast (tx and rx), machine guarantee of a is 60%, which is above its own max of 50%: 10% short"},

		{"", "{name: a, machine: {min: 60%, max: 1Mbit}, fabric: {min: 1Gbit, max: 1%}}", ""},
		{"", "{name: a, rack: {min: 100%}}, {name: b, rack: {min: 1Mbit}}",
			"p:1: on any rack (tx and rx), rack guarantees add up to 1Mbit + 100% (a 100%, b 1Mbit), but the usable capacity is 100%: 1Mbit short"},

		{mixedSpeeds, "{name: a, hosts: slow, machine: {min: 100%}, " + objective + "}", ""},
		{mixedSpeeds, "{name: a, hosts: slow, machine: {min: 50%}, " + objective + "}, {name: b, machine: {min: 30Mbit}}",
			"p:1: on host slow (tx and rx), machine latency of a cannot be 40ms for 200kB: with 60Mbit of 100Mbit guaranteed, the best possible is 58.75ms"},
		{mixedSpeeds, "{name: a, hosts: slow, machine: {max: 80%}, " + objective + "}",
			"p:1: on host slow (tx and rx), machine latency of a cannot be 40ms for 200kB: under its max, the best possible is 48.49ms"},

		{"", "{name: a, rack: {max: 101%}}", `p:1: max: "101%" is not a percentage from 0% to 100%`},
		{"", "{name: a, rack: {min: -1%}}", `p:1: min: "-1%" is not a percentage from 0% to 100%`},
		{"", "{name: a, rack: {max: 0.00001%}}", `p:1: max: "0.00001%" is too small; the least is 0.0001%`},
		{"", "{name: a, rack: {priority: 1.5}}", `p:1: priority: "1.5" is not a whole number from -2147483648 to 2147483647`},
		{"", "{name: a, rack: {max: 60}}", `p:1: max: "60" is ambiguous: write 60bit for bits or 60B/s for bytes per second, or 60Mbit for megabits; or 60% for a part of the capacity`},
		{"", "{name: a, max: 10%}", `p:1: unknown key "max" in services; it goes inside machine, rack or fabric, as in "machine: {max: ...}"`},
		{"", "{name: a, priority: 1}", `p:1: unknown key "priority" in services; it goes inside machine, rack or fabric, as in "machine: {priority: ...}"`},
		{"", "{name: a, rack: {max: {tx: 1%, rx: 2%}}}", `p:1: max takes a single value; to differ by direction, write "tx: {max: ...}, rx: {max: ...}"`},
		{"racks: {name: r, hosts: {name: h, rate: {tx: 1Gbit}}}", "", `t:1: missing "rx" in rate`},
		{"racks: {name: r, rate: {tx: 0}}", "", "t:1: tx: a capacity must be above 0"},
	} {
		got := ""
		if _, err := checkOn(tc.topology, tc.services); err != nil {
			got = err.Error()
		}
		if got != tc.want {
			t.Errorf("%s\n got %s\nwant %s", tc.services, got, tc.want)
		}
	}
}

func TestAPercentageOfNoKnownCapacityHasNoEffect(t *testing.T) {
	p, err := checkOn("racks: {name: r, rate: {tx: 1Gbit}, hosts: {name: h, rate: 1Gbit}}", "{name: default, rack: {min: 5%, max: 10%}, fabric: {max: 10%}}")
	if err != nil {
		t.Fatal(err)
	}
	s, h := p.Service("default"), p.Topology.Host("h")
	if tx, rx := p.Ceiling(h, s, policy.TX, false), p.Ceiling(h, s, policy.RX, false); tx != 90e6 || rx != units.Unlimited || p.BoundsFabric() {
		t.Errorf("the ceilings are %v and %v", tx, rx)
	}
	if got := p.OnRack(h.Rack).Guaranteed(policy.RX); got != 0 {
		t.Errorf("%v is guaranteed", got)
	}
	for _, want := range []string{"rack percentage of default has no effect in r", "fabric percentage of default has no effect"} {
		if got := p.Cautions().Error(); !strings.Contains(got, want) {
			t.Errorf("no %q in %q", want, got)
		}
	}
}

func TestAPriorityWhereNothingRunsShortHasNoEffect(t *testing.T) {
	const first = "{name: default, machine: {priority: 1}, rack: {rx: {priority: 1}}, fabric: {priority: -1}}"
	const open = "racks: [{name: open}, {name: narrow, rate: 1Gbit}]"
	for _, tc := range []struct{ topology, services, want string }{
		{mixedSpeeds, first, ""},
		{open, "{name: a, rack: {max: 1Gbit}, fabric: {max: 1Gbit}, services: " + first + "}", ""},
		{open, first, "p:1: the fabric priority of default has no effect, since no topology states a fabric_rate\n" +
			"p:1: the rack priority of default has no effect in open; state a rate for the rack"},
	} {
		p, err := checkOn(tc.topology, tc.services)
		if err != nil {
			t.Fatal(err)
		}
		if got := p.Cautions().Error(); got != tc.want {
			t.Errorf("%s\n got %s\nwant %s", tc.services, got, tc.want)
		}
	}
}

func TestATeamCannotRaiseItsParentsGuaranteeByAPercentage(t *testing.T) {
	for share, want := range map[string]string{"{priority: 9, max: 50%}": "", "{min: 1%}": "team states no rack guarantee"} {
		p, _, err := policy.Check(document.File{Name: "f", Data: []byte(`{kind: policy, version: 1, services: {name: team, match: {port: 1}}}
---
{kind: policy, version: 1, name: own, parent: team, services: {name: x, rack: ` + share + "}}")})
		if err != nil {
			t.Fatal(err)
		}
		err = p.Confine("team", []document.ID{{Kind: document.Policy, Name: "own"}})
		if (err == nil) != (want == "") || !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %q", share, err, want)
		}
	}
}

// Whatever is admitted as a guarantee fits, and stays within its max.
func FuzzShare(f *testing.F) {
	f.Add("60%", "1Gbit")
	f.Add("1e1 %", "0x1p4%")
	f.Fuzz(func(t *testing.T, guarantee, most string) {
		p, err := checkOn(mixedSpeeds, fmt.Sprintf("{name: a, rack: {min: %q, max: %q}}", guarantee, most))
		if err != nil {
			return
		}
		rack := p.Topology.Rack("r")
		for dir, capacity := range rack.Capacities() {
			if s := p.OnRack(rack).Share(p.Service("a"), policy.Direction(dir)); s.Guarantee < 0 || s.Guarantee > min(s.Max, capacity) {
				t.Fatalf("%+v is admitted on %v", s, capacity)
			}
		}
	})
}

// BenchmarkLoad has 100,000 hosts and 100 services.
func BenchmarkLoad(b *testing.B) {
	for _, tc := range []struct {
		name, guarantee string
		speeds          int
	}{{"rates", "1Mbit", 4}, {"percentages", "0.5%", 4}, {"percentages and 1000 speeds", "0.5%", 1000}} {
		var text strings.Builder
		for rack := range 2500 {
			fmt.Fprintf(&text, "---\nkind: topology\nversion: 1\nname: r%d\nracks:\n- name: r%[1]d\n  rate: 400Gbit\n  hosts:\n", rack)
			for host := 40 * rack; host < 40*(rack+1); host++ {
				fmt.Fprintf(&text, "  - {name: h%d, rate: %dGbit}\n", host, 1+host%tc.speeds)
			}
		}
		text.WriteString("---\nkind: policy\nversion: 1\nservices:\n")
		for i := range 100 {
			fmt.Fprintf(&text, "- {name: s%d, match: {port: %[1]d}, machine: {min: %s}, rack: {min: %[2]s}}\n", i+1, tc.guarantee)
		}
		docs, err := document.Read(document.File{Data: []byte(text.String())})
		if err != nil {
			b.Fatal(err)
		}
		b.Run(tc.name, func(b *testing.B) {
			for b.Loop() {
				if _, err := policy.Load(docs); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
