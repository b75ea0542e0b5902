package topology_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// load merges one document for each body. A body starts on line 4 of a file named by its index.
func load(t *testing.T, bodies ...string) (*topology.Topology, error) {
	t.Helper()
	var files []document.File
	for i, body := range bodies {
		files = append(files, document.File{Name: fmt.Sprint(i), Data: fmt.Appendf(nil, "kind: topology\nversion: 1\nname: t%d\n%s", i, body)})
	}
	docs, err := document.Read(files...)
	if err != nil {
		t.Fatal(err)
	}
	return topology.Load(docs)
}

const leafSpine = `switches: [{name: a, dpid: 1}, {name: b, dpid: 2}, {name: s1, dpid: 3}, {name: s2, dpid: 4}]
links:
  - {from: "a:51", to: "s1:1", rate: 100Mbit}
  - {from: "a:52", to: "s2:1", rate: 100Mbit}
  - {from: "s1:2", to: "b:51", rate: 100Mbit}
  - {from: "s2:2", to: "b:52", rate: 100Mbit}`

func TestCapacities(t *testing.T) {
	topo, err := load(t, leafSpine, `racks:
  - {name: summed, switch: a, hosts: [{name: h, port: 1, rate: 1Gbit}]}
  - {name: capped, switch: b, rate: 150Mbit, peak_load: 50%}
  - {name: bare, rate: 10Gbit}
  - {name: open}`)
	if err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]units.Rate{"summed": 180e6, "capped": 75e6, "bare": 9e9, "open": units.Unlimited} {
		if got := topo.Rack(name).Capacity(); got != want {
			t.Errorf("rack %s has %v, want %v", name, got, want)
		}
	}
	if got := topo.Host("h").Capacity(); got != 900*units.Mbit {
		t.Errorf("the host has %v", got)
	}

}

func TestDPIDForms(t *testing.T) {
	for text, want := range map[string]uint64{
		"101": 101, `"101"`: 101, "0x65": 101, "00:00:00:00:00:00:00:65": 101, "00000000000000ff": 255, "0000000000000001": 1,
	} {
		topo, err := load(t, "switches:\n- name: s\n  dpid: "+text)
		if err != nil || topo.Switches[0].DPID != want {
			t.Errorf("%s: got %v, %v", text, topo.Switches[0], err)
		}
	}
}

func TestPrefixesMergeOnlyWholeBlocks(t *testing.T) {
	topo, err := load(t, `racks: [{name: r, hosts: [
  {name: a, rate: 1G, addresses: [10.0.0.1, 10.0.0.2, 10.0.0.4/30, "fd00::1"]},
  {name: b, rate: 1G, addresses: [10.0.0.3, 10.8.0.0/24, 10.8.0.1, 10.8.1.0/24]}]}]`)
	if err != nil {
		t.Fatal(err)
	}
	const want = "[10.0.0.1/32 10.0.0.2/31 10.0.0.4/30 10.8.0.0/23 fd00::1/128]"
	if got := fmt.Sprint(topo.Racks[0].Prefixes()); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestRefusals(t *testing.T) {
	const tor = "switches: [{name: tor1, dpid: 1}]"
	for _, tc := range []struct{ second, want string }{
		{"rack: []", `1:4: unknown key "rack" in the document; did you mean "racks"?`},
		{"racks: [{name: r, switch: tro1}]", `1:4: unknown switch "tro1"; did you mean "tor1"?`},
		{"switches: [{name: b, dpid: 0x1}]", "1:4: dpid 0x1 is already used at 0:4"},
		{"switches: [{name: b, dpid: 0000000000000010}]", "write 0x10 if it is hexadecimal or 0xa if it is decimal"},
		{"racks: [{name: r, switch: tor1, hosts: [{name: h, rate: 1G}]}]", `missing "port"`},
		{"racks: [{name: r, hosts: [{name: r, rate: 1G}]}]", `the rack or host name "r" is already used`},
		{"racks: [{name: r, hosts: [{name: h, rate: 100}]}]", "ambiguous"},
		{"racks: [{name: r, switch: tor1}, {name: q, switch: tor1}]", "a switch serves one rack"},
		{`links: [{from: "tor1:1", to: "tor1:2"}]`, "joins tor1 to itself"},
		{
			"racks: [{name: r, switch: tor1, hosts: [{name: a, port: 1, rate: 1G, gateway: true}, {name: b, port: 2, rate: 1G, gateway: true}]}]",
			"1:4: host a is a gateway already",
		},
		{"peak_load: 90", "write one like 90%"},
		{"peak_load: 70%", "1:4: peak_load differs from the one at 0:5"},
		{"forwarding: table:0", "Parley itself uses table 0"},
		{
			"racks: [{name: r, hosts: [{name: a, rate: 1G, addresses: 10.0.0.0/24}, {name: b, rate: 1G, addresses: 10.0.0.9}]}]",
			"10.0.0.9/32 of host b overlaps 10.0.0.0/24 of host a",
		},
	} {
		if _, err := load(t, tor+"\npeak_load: 80%", tc.second); err == nil || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("%s\n got %v\nwant %s", tc.second, err, tc.want)
		}
	}
}
