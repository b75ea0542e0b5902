package packettest

import (
	"encoding/json"
	"fmt"

	"pgregory.net/rapid"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/policy"
)

// Service is a service as a policy document states it.
type Service struct {
	Name     string              `json:"name"`
	Match    []map[string]string `json:"match,omitempty"`
	Services []Service           `json:"services,omitempty"`
}

// Services draws a tree of services with overlapping rules.
func Services(t *rapid.T, depth int) []Service {
	services := make([]Service, rapid.IntRange(0, depth+1).Draw(t, "services"))
	for i := range services {
		services[i] = Service{Name: fmt.Sprint("s", i), Match: rapid.SliceOfN(rules, 0, 2).Draw(t, "match")}
		if depth > 1 {
			services[i].Services = Services(t, depth-1)
		}
	}
	return services
}

var rules = rapid.Custom(func(t *rapid.T) map[string]string {
	prefixes := rapid.SampledFrom([][]string{
		{"0.0.0.0/0", "10.0.0.0/8", "10.0.0.0/16", "10.0.0.1", "10.0.1.0/24"},
		{"::/0", "fd00::/16", "fd00::/64", "fd00::2"},
	}).Draw(t, "family")
	ports := []string{"80", "1-1023", "1000-2000", "1024-65535", "1-65535"}
	fields := []struct {
		key    string
		values []string
	}{
		{"address", prefixes}, {"peer", prefixes}, {"port", ports}, {"local_port", ports}, {"peer_port", ports},
		{"protocol", []string{"6", "17", "132"}}, {"dscp", []string{"0", "46"}}, {"ack", []string{"true", "false"}},
	}
	rule := map[string]string{}
	for _, f := range rapid.SliceOfN(rapid.SampledFrom(fields), 1, 3).Draw(t, "fields") {
		rule[f.key] = rapid.SampledFrom(f.values).Draw(t, f.key)
	}
	if rule["ack"] == "true" && rule["protocol"] != "" {
		rule["protocol"] = "6"
	}
	return rule
})

// Load admits the services on a rack "r" at a switch, whose hosts "a" and "b"
// are on ports 1 and 2 and have the first two addresses of each family in Packets.
func Load(t interface{ Fatal(...any) }, services []Service) *policy.Policy {
	const site = `{kind: topology, version: 1, forwarding: normal, switches: [{name: s, dpid: 1}],
	  racks: [{name: r, switch: s, rate: 1Gbit, hosts: [
	    {name: a, port: 1, rate: 1Gbit, addresses: [10.0.0.1, "fd00::1"]},
	    {name: b, port: 2, rate: 1Gbit, addresses: [10.0.0.2, "fd00::2"]}]}]}`
	text, err := json.Marshal(map[string]any{"kind": "policy", "version": 1, "services": services})
	if err != nil {
		t.Fatal(err)
	}
	p, _, err := policy.Check(document.File{Name: "site", Data: []byte(site)}, document.File{Name: "policy", Data: text})
	if err != nil {
		t.Fatal(err)
	}
	return p
}
