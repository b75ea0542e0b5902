package policy_test

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

const openSite = `{kind: topology, version: 1,
  switches: [{name: tor, dpid: 1}, {name: spine, dpid: 2}], links: {from: "tor:51", to: "spine:1", rate: 1Gbit},
  racks: [{name: r, switch: tor, subnets: 10.0.0.0/24, hosts: [{name: listed, port: 1, rate: 1Gbit, addresses: 10.0.0.1}%s]}]}
---
{kind: policy, version: 1, services: [%s]}`

func loadOpenSite(hosts, services string) (*policy.Policy, error) {
	p, _, err := policy.Check(document.File{Name: "site.yaml", Data: fmt.Appendf(nil, openSite, hosts, services)})
	return p, err
}

// summarize tells all that a policy has resolved for its one rack.
func summarize(p *policy.Policy) string {
	r := p.Topology.Racks[0]
	text := fmt.Sprintln(r.Capacity(), p.LoweredOnRack(r).PeakLoad, r.Uplinks[0].End(r.Switch), r.Switch.Rack == r, p.Topology.Links[0] == r.Uplinks[0])
	for _, h := range r.Hosts {
		text += fmt.Sprintln(h.Name, h.Port, h.Addresses, h.Capacity(), p.LoweredOnHost(h).PeakLoad, len(p.OnHost(h).Rules), p.Topology.Host(h.Name) == h)
		for _, s := range p.OnHost(h).Services {
			text += fmt.Sprintln(s.Path, p.OnHost(h).Share(s, policy.TX))
		}
	}
	return text
}

func TestAJoinedHostIsResolvedLikeAListedOne(t *testing.T) {
	const services = `{name: a, hosts: r, match: {port: 1}, machine: {min: 100Mbit}, latency: {size: 200kB, within: 30ms}, overrides: {hosts: r, machine: {weight: 2}}},
	  {name: b, hosts: listed, match: {port: 2}}`
	base, err := loadOpenSite("", services)
	if err != nil {
		t.Fatal(err)
	}
	twin, err := loadOpenSite(", {name: fast, port: 2, rate: 10Gbit, addresses: 10.0.0.2}", services)
	if err != nil {
		t.Fatal(err)
	}
	before, rack := summarize(base), base.Topology.Racks[0]
	wider, refused := base.With([]topology.Host{
		{Name: "fast", Rack: rack, Port: 2, Rate: 10 * units.Gbit, Addresses: []netip.Prefix{netip.MustParsePrefix("10.0.0.2/32")}},
		{Name: "slow", Rack: rack, Port: 3, Rate: 100 * units.Mbit},
	})
	if got, want := summarize(wider), summarize(twin); got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
	if len(refused) != 1 || !strings.Contains(refused["slow"].Message, "10Mbit short") {
		t.Errorf("refused %v, want just the slow host", refused)
	}
	if summarize(base) != before {
		t.Error("the policy of the documents has changed")
	}
}

func TestPoliciesForRacksThatHostsJoin(t *testing.T) {
	for services, want := range map[string]string{
		"{name: a, hosts: web7}": "for a host that joins by itself, name its rack",
		"{name: a, machine: {max: 1Mbit}, overrides: [{hosts: r, machine: {min: 2Mbit}}, {hosts: listed, machine: {min: 0}}]}": "on any host that joins rack r",
	} {
		if _, err := loadOpenSite("", services); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\n got %v\nwant %s", services, err, want)
		}
	}
}

func TestATeamCannotKeepHostsFromJoining(t *testing.T) {
	const documents = `{kind: topology, version: 1, racks: {name: r, %s hosts: {name: h, rate: 1Gbit, addresses: 10.0.0.1}}}
---
{kind: policy, version: 1, services: {name: team, match: {port: 1}, machine: %s}}
---
{kind: policy, version: 1, name: own, parent: team, services: {name: x, match: {peer_port: 2}, %s}}`
	for _, tc := range []struct{ parent, child, barred string }{
		{"{floor: 500Mbit}", "machine: {floor: 50%}", "fast"},
		{"{floor: 500Mbit}", "machine: {rx: {min: 50%}}", "fast"},
		{"{floor: 500Mbit}", "overrides: {hosts: r, machine: {floor: 50%}}", "fast"},
		{"{floor: 500Mbit}", "services: {name: y, match: {dscp: 1}, machine: {floor: 50%}}", "fast"},
		{"{floor: 50%}", "machine: {floor: 50%, max: 600Mbit}", "fast"},
		{"{floor: 50%}", "machine: {max: 600Mbit}, services: {name: y, match: {dscp: 1}, machine: {floor: 50%}}", "fast"},
		{"{floor: 50%}", "machine: {floor: 400Mbit}", "slow"},
		{"{floor: 500Mbit}", "machine: {floor: 400Mbit, max: 50%}", "slow"},
		{"{floor: 500Mbit}", "machine: {floor: 100Mbit, max: 50%}", ""},
		{"{floor: 500Mbit}", "machine: {floor: 500Mbit}", ""},
		{"{floor: 500Mbit}", "overrides: {hosts: h, machine: {floor: 50%}}", ""},
		{"{floor: 50%}", "machine: {floor: 50%, max: 60%}", ""},
	} {
		t.Run(tc.parent+" "+tc.child, func(t *testing.T) {
			confine := func(subnets string) (*policy.Policy, error) {
				p, _, err := policy.Check(document.File{Name: "f", Data: fmt.Appendf(nil, documents, subnets, tc.parent, tc.child)})
				if err != nil {
					t.Fatal(err)
				}
				return p, p.Confine("team", []document.ID{{Kind: document.Policy, Name: "own"}})
			}
			if p, err := confine(""); err != nil || len(p.Cautions()) > 0 {
				t.Errorf("where no host can join: %v, %v", err, p.Cautions())
			}
			p, err := confine("subnets: 10.0.0.0/24,")
			if (err == nil) != (tc.barred == "") || err != nil && strings.Count(err.Error(), "too "+tc.barred) != 1 {
				t.Errorf("the team is told: %v", err)
			}
			if cautions := p.Cautions(); (len(cautions) == 1) != (tc.barred == "fast") {
				t.Errorf("an operator is told: %v", cautions)
			}
			rack := p.Topology.Racks[0]
			_, refused := p.With([]topology.Host{{Name: "fast", Rack: rack, Rate: 10 * units.Gbit}, {Name: "slow", Rack: rack, Rate: 600 * units.Mbit}})
			if got := strings.Join(slices.Sorted(maps.Keys(refused)), " "); got != tc.barred {
				t.Errorf("refused %v", refused)
			}
		})
	}
}
