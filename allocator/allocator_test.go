package allocator_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

func load(t interface{ Fatal(...any) }, topology, services string) *policy.Policy {
	text := fmt.Sprintf("{kind: topology, version: 1, %s}\n---\n{kind: policy, version: 1, services: %s}", topology, services)
	p, _, err := policy.Check(document.File{Name: "site", Data: []byte(text)})
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func oneHost(nic, uplink string) string {
	return fmt.Sprintf("peak_load: 100%%, racks: [{name: r, rate: %s, hosts: [{name: h, rate: %s}]}]", uplink, nic)
}

func hungry(p *policy.Policy, services ...string) (demands []allocator.Demand) {
	for _, s := range services {
		demands = append(demands, allocator.Demand{Host: p.Topology.Host("h"), Service: p.Service(s), Rate: units.Unlimited})
	}
	return demands
}

func expect(t *testing.T, a *allocator.Allocator, p *policy.Policy, demands []allocator.Demand, want ...string) []allocator.Allocation {
	t.Helper()
	allocations, err := a.Allocate(p, demands)
	var got []string
	for _, a := range allocations {
		got = append(got, a.Rate.String())
	}
	if err != nil || !slices.Equal(got, want) {
		t.Fatalf("got %v, %v; want %v", got, err, want)
	}
	return allocations
}

func TestTheTighterScopeDecidesHoweverSlightly(t *testing.T) {
	const services = "[{name: a, machine: {weight: 3}}, {name: b, rack: {weight: 3}}]"
	p := load(t, oneHost("100000100bit", "100Mbit"), services)
	expect(t, new(allocator.Allocator), p, hungry(p, "a", "b"), "25Mbit", "75Mbit")
	p = load(t, oneHost("100Mbit", "100000100bit"), services)
	expect(t, new(allocator.Allocator), p, hungry(p, "a", "b"), "75Mbit", "25Mbit")
}

func TestAGuaranteeWinsATieBetweenScopes(t *testing.T) {
	for _, services := range []string{
		"[{name: a, rack: {floor: 80Mbit}}, {name: b, machine: {weight: 2}}]",
		"[{name: a, machine: {floor: 80Mbit}}, {name: b, rack: {weight: 2}}]",
	} {
		p := load(t, oneHost("100Mbit", "100Mbit"), services)
		expect(t, new(allocator.Allocator), p, hungry(p, "a", "b"), "80Mbit", "20Mbit")
	}
}

func TestTrafficWithinARackTakesWhatTheUplinkLeaves(t *testing.T) {
	p := load(t, oneHost("100Mbit", "40Mbit"), "[{name: a, rack: {max: 10Mbit}}, {name: b}]")
	demands := hungry(p, "a", "b", "default")
	demands[2].InRack = true
	got := expect(t, new(allocator.Allocator), p, demands, "10Mbit", "30Mbit", "60Mbit")
	for i, want := range []string{"rack max of a (10Mbit)", "rack capacity (40Mbit)", "machine capacity (100Mbit)"} {
		if got[i].Limit.String() != want {
			t.Errorf("demand %d is limited by the %v, want the %s", i, got[i].Limit, want)
		}
	}
}

func TestADemandMustBeForAnEndpoint(t *testing.T) {
	p := load(t, oneHost("1Gbit", "1Gbit"), "[{name: a, services: [{name: b}]}]")
	for _, service := range []string{"a", "unknown"} {
		if _, err := new(allocator.Allocator).Allocate(p, hungry(p, service)); err == nil {
			t.Errorf("a demand of %q was answered", service)
		}
	}
}

// busyRack has 40 hosts with 10 active services each, a third of them hungry.
func busyRack(t testing.TB) (*policy.Policy, []allocator.Demand) {
	var hosts, services []string
	for i := range 40 {
		hosts = append(hosts, fmt.Sprintf("{name: h%d, rate: 10Gbit}", i))
	}
	for i := range 9 {
		services = append(services, fmt.Sprintf("{name: s%d, machine: {min: 100Mbit}, rack: {min: %[1]dGbit, weight: %d}}", i, 1+i%3))
	}
	p := load(t, "racks: [{name: r, rate: 160Gbit, hosts: ["+strings.Join(hosts, ",")+"]}]", "["+strings.Join(services, ",")+"]")
	r := rand.New(rand.NewPCG(1, 1))
	var demands []allocator.Demand
	for _, h := range p.Topology.Racks[0].Hosts {
		for _, s := range p.Services {
			rate := []units.Rate{units.Unlimited, units.Rate(r.Int64N(1e9)), units.Rate(r.Int64N(1e7))}[r.IntN(3)]
			demands = append(demands, allocator.Demand{Host: h, Service: s, Rate: rate})
		}
	}
	return p, demands
}

func TestSteadyStateAllocatesNoMemory(t *testing.T) {
	p, demands := busyRack(t)
	var a allocator.Allocator
	if n := testing.AllocsPerRun(10, func() { _, _ = a.Allocate(p, demands) }); n != 0 {
		t.Errorf("%v allocations a call", n)
	}
}

func BenchmarkRack(b *testing.B) {
	p, demands := busyRack(b)
	var a allocator.Allocator
	for b.Loop() {
		_, _ = a.Allocate(p, demands)
	}
}
