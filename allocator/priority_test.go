package allocator_test

import (
	"slices"
	"testing"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

func TestAPriorityHoldsInEachScope(t *testing.T) {
	for topo, services := range map[string]string{
		oneHost("100Mbit", "1Gbit"):                          "[{name: a, machine: {priority: 1}}, {name: b, machine: {min: 10Mbit, weight: 9}}]",
		oneHost("1Gbit", "100Mbit"):                          "[{name: a, rack: {tx: {priority: 1}}}, {name: b, rack: {floor: 10%}}]",
		"fabric_rate: 100Mbit, " + oneHost("1Gbit", "1Gbit"): "[{name: a, fabric: {priority: 1}}, {name: b, fabric: {min: 10%}}]",
	} {
		p := load(t, topo, services)
		demands := hungry(p, "a", "b", "default")
		expect(t, new(allocator.Allocator), p, demands, "90Mbit", "10Mbit", "0")
		demands[0].Rate = 100 * units.Kbit
		demands[2].Rate = 0
		expect(t, new(allocator.Allocator), p, demands, "100kbit", "99.9Mbit", "0")
	}
}

func TestClaimsOnTheFabricAreServedByPriority(t *testing.T) {
	p := load(t, "fabric_rate: 100Mbit", "[{name: a, fabric: {priority: 1, max: 80%}}, {name: b}]")
	a, b := p.Service("a"), p.Service("b")
	got := new(allocator.Fabric).Share(p, []allocator.Claim{{Service: b, Rate: units.Gbit}, {Service: a, Rate: units.Gbit}, {Service: a, Rate: 10e6}})
	if want := []units.Rate{20e6, 70e6, 10e6}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestAPriorityGainsNothingOutsideItsParent(t *testing.T) {
	// With equal capacities the scopes tie, and what is stated in them decides.
	p := load(t, oneHost("100Mbit", "100Mbit"), "[{name: team, services: [{name: x, machine: {priority: 99}}]}, {name: other, rack: {weight: 3}}]")
	expect(t, new(allocator.Allocator), p, hungry(p, "team/x", "other"), "25Mbit", "75Mbit")
}

func TestPercentagesFollowAFailedLinkInEachDirection(t *testing.T) {
	p := load(t, oneHost("10Gbit", "{tx: 1Gbit, rx: 2Gbit}"), "[{name: a, rack: {floor: 60%}}, {name: b, rack: {max: 10%}}]")
	demands := hungry(p, "a", "b", "default", "a", "b", "default")
	for i := range demands[3:] {
		demands[3+i].Direction = policy.RX
	}
	var a allocator.Allocator
	expect(t, &a, p, demands, "600Mbit", "100Mbit", "300Mbit", "1.2Gbit", "200Mbit", "600Mbit")
	a.RackCapacities = func(*topology.Rack) units.Duplex { return units.BothWays(units.Gbit) }
	expect(t, &a, p, demands, "600Mbit", "100Mbit", "300Mbit", "600Mbit", "100Mbit", "300Mbit")
}
