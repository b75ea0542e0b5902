package policy_test

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// loadAlone loads a file named "f" at the start of 2030.
func loadAlone(t *testing.T, m topology.Machine, docs ...string) (*policy.Policy, error) {
	t.Helper()
	read, err := document.Read(document.File{Name: "f", Data: []byte(strings.Join(docs, "\n---\n"))})
	if err != nil {
		t.Fatal(err)
	}
	m.Addresses = []netip.Prefix{netip.MustParsePrefix("192.168.1.5/32")}
	m.Subnets = []netip.Prefix{netip.MustParsePrefix("192.168.1.0/24")}
	m.RateProblem = errors.New("eth0 reports no speed")
	return policy.LoadAlone(read, m, time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC))
}

func policyOf(services string) string {
	return "{kind: policy, version: 1, services: [" + services + "]}"
}

func TestAHostAlone(t *testing.T) {
	const (
		stated = `{kind: topology, version: 1, peak_load: 80%, racks: [{name: r2, peak_load: 50%, subnets: 10.2.0.0/16},
		  {name: r1, rate: 10Mbit, hosts: [{name: h1, rate: 200Mbit, addresses: 10.1.0.1}, {name: h2, rate: 1Gbit, addresses: 10.1.0.9}]}]}`
		settings = "{kind: topology, version: 1, peak_load: 100%}"

		connected = "[192.168.1.0/24]"
		listed    = "[10.1.0.1/32 10.1.0.9/32 10.2.0.0/16 192.168.1.5/32]"
	)
	capped := policyOf("{name: a, match: {port: 1}, machine: {max: 9Mbit}}")
	placed := policyOf("{name: a, match: {port: 1}, hosts: [h1, r2], machine: {max: 9Mbit}, overrides: [{hosts: [r2], machine: {max: 7Mbit}}]}")
	for name, tc := range map[string]struct {
		host, rack string
		docs       []string
		// want has the capacity, the ceiling of a if that runs, and what is inside the site.
		want, caution string
	}{
		"with just a policy": {"web", "", []string{capped}, "90Mbit 9Mbit " + connected, ""},
		"with settings":      {"web", "", []string{capped, settings}, "100Mbit 9Mbit " + connected, ""},
		"listed":             {"h1", "r2", []string{placed, stated}, "160Mbit 9Mbit " + listed, ""},
		"listed, left out":   {"h2", "", []string{placed, stated}, "800Mbit " + listed, ""},
		"unlisted":           {"web", "", []string{capped, stated}, "80Mbit 9Mbit " + listed, "f:3: no topology lists this host, web"},
		"in a stated rack":   {"web", "r2", []string{placed, stated}, "50Mbit 7Mbit " + listed, ""},
		"in an unknown rack": {"web", "r2", []string{placed}, "90Mbit 7Mbit " + connected, ""},
		"not among hosts":    {"web", "", []string{placed}, "90Mbit " + connected, `this host, web, is not among the "hosts" at f:1`},
		"with other scopes": {
			"h1", "", []string{policyOf("{name: a, match: {port: 1}, rack: {max: 1Mbit}, fabric: {max: 2Mbit}}"), stated},
			"160Mbit 160Mbit " + listed, "f:1: the rack and fabric shares of a are not enforced",
		},
		"with an expired guarantee that no longer fits": {
			"web", "", []string{
				policyOf("{name: a, match: {port: 1}, machine: {min: 80Mbit}}"),
				"{kind: policy, version: 1, name: job, expires: 2030-01-01T00:00:00Z, services: [{name: job, match: {port: 2}, machine: {min: 80Mbit}}]}",
			},
			"90Mbit 90Mbit " + connected, "policy/job expired at 2030-01-01T00:00:00Z",
		},
	} {
		t.Run(name, func(t *testing.T) {
			p, err := loadAlone(t, topology.Machine{Name: tc.host, Rack: tc.rack, Rate: 100 * units.Mbit}, tc.docs...)
			if err != nil {
				t.Fatal(err)
			}
			host := p.Topology.Host(tc.host)
			got := host.Capacity().String()
			if a := p.Service("a"); p.OnHost(host).Runs(a) {
				got += " " + min(p.Ceiling(host, a, policy.TX, false), host.Capacity()).String()
			}
			got += fmt.Sprint(" ", p.Topology.Prefixes())
			if got != tc.want {
				t.Errorf("got %s, want %s", got, tc.want)
			}
			if cautions := p.Cautions().Error(); !strings.Contains(cautions, tc.caution) || tc.caution == "" && cautions != "" {
				t.Errorf("the cautions are %q, want %q", cautions, tc.caution)
			}
		})
	}
}

func TestRefusalsOfAHostAlone(t *testing.T) {
	web := topology.Machine{Name: "web", Rate: 100 * units.Mbit}
	for want, tc := range map[string]struct {
		topology.Machine
		docs []string
	}{
		"on host web (tx and rx), machine guarantees add up to 95Mbit": {web, []string{policyOf("{name: a, machine: {min: 95Mbit}}")}},
		"above its own max":                  {web, []string{policyOf("{name: a, rack: {min: 2Mbit, max: 1Mbit}}")}},
		`unknown rack or host "h9"`:          {web, []string{site, policyOf("{name: a, hosts: h9}")}},
		`no topology has a rack "r3"`:        {topology.Machine{Name: "web", Rack: "r3", Rate: units.Gbit}, []string{site}},
		"rate of host web, and eth0 reports": {topology.Machine{Name: "web"}, []string{site}},
	} {
		if _, err := loadAlone(t, tc.Machine, tc.docs...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if _, err := loadAlone(t, topology.Machine{Name: "h1"}, site); err != nil {
		t.Errorf("a host that is listed needs no link speed, but: %v", err)
	}
}
