package policy_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

func TestEachPeerOnEachHost(t *testing.T) {
	p, err := check(`
- name: web
  match: {port: 80}
  each_peer: {max: 10Mbit, rx: {max: 1Mbit}}
  overrides:
    - {hosts: [h2], each_peer: {tx: {max: 10%}}}
    - {hosts: [r2], each_peer: {max: unlimited}}
  services: [{name: slow, match: {dscp: cs1}, each_peer: {tx: {max: 2Mbit}}}]`)
	if err != nil {
		t.Fatal(err)
	}
	for _, tc := range []struct {
		host, service string
		want          [2]units.Rate
	}{
		{"h1", "web", [2]units.Rate{10e6, 1e6}},
		{"h2", "web", [2]units.Rate{4.5e6, 1e6}},
		{"h3", "web", [2]units.Rate{units.Unlimited, units.Unlimited}},
		{"h1", "web/slow", [2]units.Rate{2e6, units.Unlimited}},
		{"h1", "default", [2]units.Rate{units.Unlimited, units.Unlimited}},
	} {
		for dir, want := range tc.want {
			got, _ := p.OnHost(p.Topology.Host(tc.host)).EachPeer(p.Service(tc.service), policy.Direction(dir))
			if got != want {
				t.Errorf("%s on %s, %v: %v, want %v", tc.service, tc.host, policy.Direction(dir), got, want)
			}
		}
	}
}

func TestNothingForEachPeerClosesAService(t *testing.T) {
	p, err := check("- {name: a, match: {port: 80}, each_peer: {rx: {max: 0}}}")
	if err != nil {
		t.Fatal(err)
	}
	host, a := p.Topology.Host("h1"), p.Service("a")
	if tx, rx := p.Ceiling(host, a, policy.TX, true), p.Ceiling(host, a, policy.RX, true); tx != units.Unlimited || rx != 0 {
		t.Errorf("its ceilings are %v and %v", tx, rx)
	}
}

func TestABadEachPeerIsRefusedWithItsPlace(t *testing.T) {
	for text, want := range map[string]string{
		"10Mbit":               "max",
		"{min: 1Mbit}":         `"min"`,
		"{tx: {weight: 2}}":    `"weight"`,
		"{max: 10}":            "10",
		"{max: }":              "leave it out",
		"{rx: {max: 100.01%}}": "percentage",
	} {
		_, err := check("- {name: a, match: {port: 80}, each_peer: " + text + "}")
		if got := fmt.Sprint(err); !strings.HasPrefix(got, "p:4:") || !strings.Contains(got, want) {
			t.Errorf("%s: %v", text, err)
		}
	}
}

func TestAnEachPeerThatNoPeerCanReachGetsACaution(t *testing.T) {
	for settings, want := range map[string]int{
		"each_peer: {max: 10Mbit}":                                                                      0,
		"each_peer: {max: 10Mbit}, machine: {max: 11Mbit}":                                              0,
		"each_peer: {max: 10Mbit}, machine: {max: 10Mbit}":                                              1,
		"each_peer: {max: 10Mbit}, machine: {tx: {max: 5Mbit}}":                                         0,
		"each_peer: {max: 1Mbit, tx: {max: 10Mbit}}, machine: {max: 5Mbit}":                             1,
		"each_peer: {max: 10Mbit}, machine: {max: 5%}":                                                  0,
		"each_peer: {max: 10%}, machine: {max: 5%}":                                                     1,
		"each_peer: {max: 2Mbit}, machine: {max: 1Mbit}, overrides: {hosts: h1, machine: {max: 9Mbit}}": 0,
		"each_peer: {max: 1Mbit}, services: {name: b, match: {dscp: 1}, each_peer: {max: 2Mbit}}":       1,
		"each_peer: {max: 2Mbit}, services: {name: b, match: {dscp: 1}, each_peer: {max: 1Mbit}}":       0,
	} {
		p, err := check("- {name: a, match: {port: 80}, " + settings + "}")
		if err != nil {
			t.Fatal(err)
		}
		if got := p.Cautions(); len(got) != want {
			t.Errorf("%s: %v", settings, got)
		}
	}
}
