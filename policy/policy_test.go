package policy_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

const site = `{kind: topology, version: 1, fabric_rate: 1Gbit, racks: [
  {name: r1, rate: 100Mbit, hosts: [{name: h1, rate: 200Mbit}, {name: h2, rate: 50Mbit}]},
  {name: r2, rate: 1Gbit, hosts: [{name: h3, rate: 1Gbit}]}]}`

// check loads site with a policy whose services start on line 4 of the file "p".
func check(services string) (*policy.Policy, error) {
	p, _, err := policy.Check(
		document.File{Name: "t", Data: []byte(site)},
		document.File{Name: "p", Data: []byte("kind: policy\nversion: 1\nservices:\n" + services)})
	return p, err
}

func example(t testing.TB, name string) document.File {
	t.Helper()
	data, err := os.ReadFile(filepath.Join("..", "examples", name))
	if err != nil {
		t.Fatal(err)
	}
	return document.File{Name: name, Data: data}
}

func TestSharesAtEachPlace(t *testing.T) {
	p, _, err := policy.Check(example(t, "site.yaml"))
	if err != nil {
		t.Fatal(err)
	}
	topo, dfs, vms := p.Topology, p.Service("dfs"), p.Service("vms")
	r1, r2 := p.OnRack(topo.Rack("r1")), p.OnRack(topo.Rack("r2"))
	for name, tc := range map[string]struct{ got, want policy.Share }{
		"both directions":    {r1.Share(dfs, policy.TX), policy.Share{Guarantee: 60e6, Max: units.Unlimited, Weight: 1}},
		"rx adds one field":  {r1.Share(dfs, policy.RX), policy.Share{Guarantee: 60e6, Max: 80e6, Weight: 1}},
		"rack override":      {r1.Share(vms, policy.TX), policy.Share{Max: 5e6, Weight: 1}},
		"no override":        {r2.Share(vms, policy.TX), policy.Share{Max: 10e6, Weight: 1}},
		"host override":      {p.OnHost(topo.Host("h21")).Share(vms, policy.RX), policy.Share{Max: units.Unlimited, Weight: 2}},
		"grafted by parent:": {r1.Share(p.Service("dfs/repair"), policy.TX), policy.Share{Max: 20e6, Weight: 1}},
	} {
		if tc.got != tc.want {
			t.Errorf("%s: got %+v, want %+v", name, tc.got, tc.want)
		}
	}
	if !p.OnHost(topo.Host("h11")).Runs(vms) || p.OnHost(topo.Host("h12")).Runs(vms) {
		t.Error("vms should run on h11 and not on h12")
	}
	if got := p.Ceiling(topo.Host("h11"), vms, policy.TX, false); got != 5e6 {
		t.Errorf("the ceiling across racks is %v", got)
	}
	if got := p.Ceiling(topo.Host("h11"), vms, policy.TX, true); got != units.Unlimited {
		t.Errorf("the ceiling in the rack is %v", got)
	}
}

func TestAdmitsWhatFitsExactly(t *testing.T) {
	for _, services := range []string{
		"- {name: a, rack: {min: 60Mbit}}\n- {name: b, rack: {floor: 30Mbit}}",
		"- {name: a, hosts: [r2], rack: {min: 900Mbit}}\n- {name: b, hosts: [r1], rack: {min: 90Mbit}}",
		"- {name: a, machine: {min: 100Mbit}, overrides: [{hosts: [h2], machine: {min: 45Mbit}}]}",
		"- {name: a, rack: {tx: {min: 90Mbit}}}\n- {name: b, rack: {rx: {min: 90Mbit}}}",
	} {
		if _, err := check(services); err != nil {
			t.Errorf("%s\n%v", services, err)
		}
	}
}

func TestRefusals(t *testing.T) {
	for _, tc := range []struct{ services, want string }{
		{
			"- {name: a, rack: {min: 60Mbit}}\n- {name: b, rack: {floor: 40Mbit}}",
			"p:5: on rack r1 (tx and rx), rack guarantees add up to 100Mbit (a 60Mbit, b 40Mbit), but the usable capacity is 90Mbit: 10Mbit short",
		},
		{"- {name: a, machine: {rx: {min: 46Mbit}}}", "p:4: on host h2 (rx), machine guarantees add up to 46Mbit"},
		{"- {name: a, fabric: {min: 2Gbit}}", "on the fabric (tx and rx)"},
		{"- {name: a, rack: {min: 2Mbit, max: 1Mbit}}", "guarantee of a is 2Mbit, which is above its own max of 1Mbit: 1Mbit short"},
		{"- {name: a, rack: {min: 1Mbit}, services: [{name: b, rack: {min: 3Mbit}}]}", "under a add up to 3Mbit (a/b 3Mbit), but its guarantee at p:4 is 1Mbit"},
		{"- {name: a, rack: {max: 1Mbit}, services: [{name: b, rack: {min: 3Mbit}}]}", "but its max at p:4 is 1Mbit: 2Mbit short"},
		{"- {name: a, services: [{name: b, rack: {min: 91Mbit}}]}", "(a 91Mbit), but the usable capacity is 90Mbit"},
		{"- {name: a, rack: {min: 1Mbit, floor: 1Mbit}}", "min or floor, not both"},
		{"- {name: a, rack: {wieght: 2}}", `p:4: unknown key "wieght" in rack; did you mean "weight"?`},
		{"- {name: a, rack: {weight: 0}}", "not a positive number"},
		{"- {name: a, hosts: [h33]}", `unknown rack or host "h33"; did you mean "h3"?`},
		{"- {name: a}\n- {name: a}", "p:5: service a is already defined at p:4"},
		{"- {name: a, match: [{protocol: icmp, port: 1}]}", "only tcp, udp and sctp have ports"},
		{"- {name: a, match: [{port: 9-1}]}", "ends before it starts"},
		{"- {name: a, match: [{port: }]}", "port has no value"},
		{`- {name: a, match: [{address: 10.0.0.1, peer: "::1"}]}`, "can never match"},
		{"- {name: a, match: [{peer: 10.0.0.1/8}]}", "write 10.0.0.1 for the address or 10.0.0.0/8 for the prefix"},
		{"- {name: a, overrides: [{hosts: [h1], rack: {max: 1M}}]}", "name its rack, r1"},
		{"- {name: web}\nparent: wbe", `unknown parent service "wbe"`},
	} {
		if _, err := check(tc.services); err == nil || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("%s\n got %v\nwant %s", tc.services, err, tc.want)
		}
	}
}

func TestAllProblemsComeAtOnce(t *testing.T) {
	_, err := check("- {name: a, rack: {max: 10}}\n- {name: b, host: h1}\n- {name: c, rack: {min: 1Gbit}}")
	if err == nil {
		t.Fatal("admitted")
	}
	for _, place := range []string{"p:4: max:", "p:5: unknown key", "p:6: on rack r1"} {
		if !strings.Contains(err.Error(), place) {
			t.Errorf("no %q in\n%v", place, err)
		}
	}
}

// Whatever is admitted must be safe to use: every host classifies all of its traffic.
func FuzzCheck(f *testing.F) {
	f.Add(example(f, "site.yaml").Data)
	f.Add([]byte(site + "\n---\n{kind: policy, version: 1, services: [&a {name: a, match: {port: 1-9}}, {<<: *a, name: default}]}"))
	f.Fuzz(func(t *testing.T, data []byte) {
		p, _, err := policy.Check(document.File{Name: "f", Data: data})
		if err != nil {
			return
		}
		for _, rack := range p.Topology.Racks {
			for _, host := range rack.Hosts {
				view := p.OnHost(host)
				if last := view.Rules[len(view.Rules)-1]; last.Match != (policy.Match{}) {
					t.Fatalf("the last rule of %s is %+v", host.Name, last.Match)
				}
				for _, rule := range view.Rules {
					if !rule.Service.IsLeaf() || !view.Runs(rule.Service) {
						t.Fatalf("a rule of %s leads to %s", host.Name, rule.Service.Path)
					}
				}
			}
		}
	})
}

func TestCautions(t *testing.T) {
	for services, want := range map[string]string{
		"{name: a, match: [{protocol: tcp}]}, {name: b, match: [{protocol: tcp, port: 80}]}":  "this rule of b never matches: a, at p:1, comes first",
		"{name: a, match: [{port: 80}]}, {name: b, match: [{protocol: udp, local_port: 80}]}": "this rule of b never matches",
		"{name: a, match: [{port: 80}], services: [{name: b, match: [{protocol: icmp}]}]}":    "no such packet matches its parent",
		"{name: a}":                             "a has no match",
		"{name: default, rack: {min: 1Mbit}}":   "held against no capacity in r",
		"{name: default, fabric: {min: 1Mbit}}": "no topology states a fabric_rate",
		"{name: a, match: [{local_port: 80}]}, {name: b, match: [{port: 80}]}":               "",
		"{name: a, match: [{port: 80}]}, {name: b, match: [{protocol: sctp, port: 80}]}":     "",
		"{name: a, match: [{port: 80}], hosts: [h]}, {name: b, match: [{port: 80}]}":         "",
		"{name: a, fabric: {max: 2Mbit}, services: [{name: default, fabric: {min: 1Mbit}}]}": "",
	} {
		p, _, err := policy.Check(
			document.File{Name: "t", Data: []byte("{kind: topology, version: 1, racks: [{name: r, hosts: [{name: h, rate: 1Gbit}]}]}")},
			document.File{Name: "p", Data: []byte("{kind: policy, version: 1, services: [" + services + "]}")})
		if err != nil {
			t.Fatal(err)
		}
		if got := p.Cautions().Error(); !strings.Contains(got, want) || (got == "") != (want == "") {
			t.Errorf("%s: %q, want %q", services, got, want)
		}
	}
}
