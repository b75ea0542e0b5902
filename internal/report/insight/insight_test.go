package insight

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/loop/demand"
	"github.com/parley-sdn/parley/internal/loop/packet"
	"github.com/parley-sdn/parley/internal/report/endpoint"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

func load(t testing.TB, services string) *policy.Policy {
	p, _, err := policy.Check(document.File{Name: "t", Data: []byte(`{kind: topology, version: 1, racks: [
	  {name: r1, rate: 100Mbit, hosts: [{name: h1, rate: 1Gbit, addresses: [10.0.1.1, "fd00::1"]}, {name: h2, rate: 1Gbit, addresses: 10.8.0.0/24}]},
	  {name: r2, rate: 1Gbit, hosts: [{name: h3, rate: 1Gbit, addresses: "fd00::3"}]}]}`)},
		document.File{Name: "p", Data: []byte("{kind: policy, version: 1, services: [" + services + "]}")})
	if err != nil {
		t.Fatal(err)
	}
	return p
}

// simulate runs one round. A lane is "host service direction Mbit", with a + if it is hungry.
func simulate(t *testing.T, services string, lanes ...string) *Site {
	s := &Site{Policy: load(t, services)}
	for _, rack := range s.Policy.Topology.Racks {
		r := &Rack{Of: rack, Status: api.Rack{Limited: 1}}
		for _, text := range lanes {
			var host, service, direction string
			var mbit units.Rate
			_, _ = fmt.Sscan(text, &host, &service, &direction, &mbit)
			d := allocator.Demand{Host: s.Policy.Topology.Host(host), Service: s.Policy.Service(service), Rate: (mbit * units.Mbit).Scale(demand.Room)}
			d.Direction, _ = policy.ParseDirection(direction)
			if strings.HasSuffix(text, "+") {
				d.Rate = units.Unlimited
			}
			if d.Host.Rack == rack {
				r.Demands, r.Usage = append(r.Demands, d), append(r.Usage, mbit*units.Mbit)
			}
		}
		r.Allocations, _ = new(allocator.Allocator).Allocate(s.Policy, r.Demands)
		s.Racks = append(s.Racks, r)
	}
	return s
}

func (s *Site) explain(host, service string) api.Explanation {
	sel, _ := s.Select(host, "", service)
	return s.Explain(sel)
}

func TestExplainLooksUpTheTree(t *testing.T) {
	s := simulate(t, "{name: dfs, rack: {max: 60Mbit, min: 30Mbit}, services: [{name: a, rack: {min: 10Mbit}}, {name: b}]}, {name: c, match: {port: 1}}, {name: d, rack: {max: 0}, services: {name: e}}",
		"h1 dfs/a tx 17 +", "h2 dfs/a tx 17 +", "h2 dfs/b tx 25 +", "h2 c tx 5", "h3 dfs/a rx 34")
	f := s.explain("h1", "dfs/a").Findings[0]
	want := []string{
		"dfs/a sends 17Mbit on h1, and is held to 17.5Mbit: dfs has reached its rack max of 60Mbit on rack r1.",
		"Raise the rack max of dfs, at p:1.",
		"Give dfs/a a higher rack weight (now 1) or guarantee (now 10Mbit; 20Mbit of that of dfs is free). Its siblings hold 25Mbit.",
		"Favor h1 over the rack's other hosts, with an override of its machine weight.",
	}
	if got := append([]string{f.Summary}, f.Remedies...); !slices.Equal(got, want) {
		t.Errorf("got\n%s", strings.Join(got, "\n"))
	}
	if h := f.Holders; len(h) != 2 || h[0].Service != "dfs/b" || !h[1].Elsewhere || h[0].Allocation+h[1].Allocation+f.Scopes[0].Allocation != 60*units.Mbit {
		t.Errorf("the holders are %+v", h)
	}
	if e := s.explain("", "dfs"); len(e.Findings) != 2 || e.Findings[0].Hosts != 2 || e.Findings[1].Constraint != nil {
		t.Errorf("for all hosts: %+v", e)
	}
	for note, e := range map[string]api.Explanation{
		"tx is limited by the rack max of dfs": s.explain("h3", "dfs/a"), "does not hold c back": s.explain("", "c"), "No traffic": s.explain("h1", "c"),
		"The rack max of d is 0 on rack r1": s.explain("h1", "d/e"),
	} {
		if len(e.Notes) != 1 || !strings.Contains(e.Notes[0], note) {
			t.Errorf("the notes are %q, want %q", e.Notes, note)
		}
	}
}

func TestExplainNamesAPriorityAndFollowsAFailedLink(t *testing.T) {
	s := simulate(t, "{name: db, rack: {priority: 2}}, {name: logs, rack: {min: 10%}}", "h1 db tx 81 +", "h1 logs tx 9 +")
	f := s.explain("h1", "logs").Findings[0]
	const want = "Give logs a rack priority of 2 or more (now 0), or a higher guarantee (now 9Mbit; 81Mbit is not yet guaranteed). Siblings of a higher priority hold 81Mbit."
	if len(f.Remedies) != 2 || f.Remedies[0] != want || f.Holders[0].Priority != 2 || f.Scopes[policy.Rack].GuaranteePercent != 10 {
		t.Errorf("got %+v", f)
	}
	if got := s.explain("h1", "db").Findings[0].Remedies; len(got) != 1 {
		t.Errorf("no weight takes a guarantee, but the remedies are %q", got)
	}
	s.Racks[0].Status.Capacity = new(40 * units.Mbit)
	s.Racks[0].Status.CapacityByDirection = &api.Duplex{TX: new(50 * units.Mbit), RX: new(40 * units.Mbit)}
	if got := s.explain("h1", "logs").Findings[0].Scopes[policy.Rack]; got.Guarantee != 5*units.Mbit || *got.Capacity != 50*units.Mbit {
		t.Errorf("with a link down: %+v", got)
	}
}

func TestExplainNamesTheObjectiveThatTookTheCapacity(t *testing.T) {
	s := simulate(t, "{name: rpc, latency: {size: 200kB, within: 47ms}}", "h1 default tx 50 +")
	if got := s.explain("", "default").Findings[0].Remedies; len(got) != 1 || !strings.HasSuffix(got[0], "objective of rpc, which keeps the load of rack r1 under 50%.") {
		t.Errorf("got %q", got)
	}
}

func TestForecastMovesBothEndsOfAFlow(t *testing.T) {
	s := simulate(t, "{name: a, rack: {tx: {max: 20Mbit}}}, {name: b}", "h1 a tx 20 +", "h2 b tx 70 +", "h3 a rx 20", "h3 b rx 70")
	for services, want := range map[string]string{
		"{name: a, rack: {tx: {max: 20Mbit}}}, {name: b}":                           "",
		"{name: a, rack: {weight: 2}}, {name: b}":                                   "a rx 60Mbit, a tx 60Mbit, b rx 30Mbit, b tx 30Mbit",
		"{name: a, rack: {tx: {max: 20Mbit}}}, {name: b, rack: {rx: {max: 5Mbit}}}": "b rx 5Mbit, b tx 5Mbit",
		"{name: a, machine: {rx: {max: 30Mbit}}}, {name: b}":                        "a rx 30Mbit, a tx 30Mbit, b rx 57.9Mbit, b tx 57.9Mbit",
		"{name: a, rack: {priority: 1}}, {name: b, rack: {min: 10%}}":               "a rx 81Mbit, a tx 81Mbit, b rx 9Mbit, b tx 9Mbit",
		"{name: a, services: {name: new}}":                                          "a/default rx 45Mbit, a/default tx 45Mbit, default rx 45Mbit, default tx 45Mbit",
	} {
		var got []string
		for _, e := range s.Forecast(load(t, services)).Endpoints {
			got = append(got, fmt.Sprint(e.Service, " ", e.Direction, " ", endpoint.Rough(e.After.Usage)))
		}
		slices.Sort(got)
		if strings.Join(got, ", ") != want {
			t.Errorf("%s: got %v", services, got)
		}
	}
}

func TestForecastTellsOfHostsThatLeave(t *testing.T) {
	empty, _ := policy.Load(nil)
	if notes := simulate(t, "", "h1 default tx 20").Forecast(empty).Notes; len(notes) != 1 || !strings.HasSuffix(notes[0], "no more grants: h1.") {
		t.Errorf("got %q", notes)
	}
}

func TestClassify(t *testing.T) {
	s := simulate(t, "{name: vms, match: {address: 10.8.0.0/16}}, {name: web, match: [{local_port: 80}, {dscp: ef}]}")
	for text, want := range map[string]string{
		"TCP 10.8.0.9:4000 > h1:80":      "h2 vms tx [machine]; h1 web rx [machine]; ",
		"udp h1 -> [fd00::3]:53 dscp=ef": "h1 web tx [machine rack fabric]; h3 web rx [machine rack fabric]; ",
		"icmp 192.0.2.1 10.0.1.1":        "h1 default rx [machine rack fabric]; ",
	} {
		p, err := packet.Parse(text, s.Policy.Topology)
		got := ""
		for _, c := range s.Classify(p).Charges {
			got += fmt.Sprintf("%s %s %s %v; ", c.Host, c.Service, c.Direction, c.Scopes)
		}
		if err != nil || got != want {
			t.Errorf("%s: got %q, %v", text, got, err)
		}
	}
}

func FuzzPacket(f *testing.F) {
	s := &Site{Policy: load(f, "{name: db, match: {unit: db}, services: {name: ml, match: {container_label: a=b}}}, {name: web, match: {port: 80}}")}
	f.Add("udp 192.168.0.2 h3 host h1 unit=db container_label a=b to user: 7")
	f.Add("tcp h1:4000 > [fd00::3]:80 dscp ef")
	f.Fuzz(func(t *testing.T, text string) {
		if p, err := packet.Parse(text, s.Policy.Topology); err == nil && len(s.Classify(p).Charges)+len(s.Classify(p).Notes) == 0 {
			t.Error("it says nothing")
		}
	})
}

func TestOnlyTheHungryBelowAGuaranteeStarve(t *testing.T) {
	s := simulate(t, `{name: p, rack: {min: 40Mbit}, services: {name: a}}, {name: modest, rack: {min: 20Mbit}},
	  {name: capped, rack: {min: 20Mbit}, machine: {max: 1Mbit}}, {name: fed, machine: {min: 10Mbit}}`,
		"h1 p/a tx 15 +", "h1 modest tx 1", "h2 p/a tx 15 +", "h2 capped tx 1 +", "h2 fed tx 10 +")
	ledger := Ledger(nil).Advance(s, time.Second).Advance(s, time.Second)
	for account, e := range ledger {
		if want := map[Account][3]time.Duration{{Service: "p"}: {policy.Rack: 2 * time.Second}}[account]; e.Starved != want {
			t.Errorf("%v starved for %v", account, e.Starved)
		}
	}
	if got := ledger[Account{Service: "p/a"}].Bytes; got != 2*30e6/8 {
		t.Errorf("p/a sent %v bytes", got)
	}
}
