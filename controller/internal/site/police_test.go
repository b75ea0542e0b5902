package site

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/parley-sdn/parley/controller/internal/promise"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

func TestSendersThatHeedFeedbackAreLeftRoomToGrow(t *testing.T) {
	for heeding, want := range map[units.Rate]units.Rate{0: 99 * mbit, mbit: 90 * mbit, 20 * mbit: 75 * mbit, 90 * mbit: 50 * mbit} {
		if got := unmanagedPart(100*mbit, heeding); got != want {
			t.Errorf("beside %v, unmanaged senders get %v of 100Mbit, want %v", heeding, got, want)
		}
	}
}

func TestAnIdleSpineCanShowThatTrafficHasStarted(t *testing.T) {
	feeds := []feed{{usage: lane.Usage{Rate: 100 * mbit, Hungry: true}}, {}}
	divideAmong(feeds, 100*mbit)
	if feeds[0].limit != 100*mbit || feeds[1].limit != 5*mbit {
		t.Errorf("their meters are %+v", feeds)
	}
}

func TestASpineMetersAFloodFromOutsideApartFromSendersThatHeed(t *testing.T) {
	s := simulate(t)
	s.apply("{name: b, rack: {max: 10Mbit}}")
	into := lane.ID{Host: "h2", Service: "b", Direction: policy.RX}
	flood := into
	flood.FromUnmanaged = true
	second := func(seen lane.Sample) orders.Plan {
		s.agent(a, lane.Usage{})
		health := Health{Unlisted: []promise.Unlisted{{Service: "b", Rate: seen.Rate}}}
		s.Report("h2", Report{At: s.now, Attached: true, Shaping: true, Usage: reported(map[lane.ID]lane.Usage{into: hungry}), Health: health}, false)
		s.Read(2, &Reading{At: s.now, Counted: true, Ports: map[uint32]units.Rate{1: units.Gbit}, Usage: lane.List{seen}}, false)
		s.second()
		return s.planOf("spine1")
	}
	unmetered := lane.Sample{ID: into, Usage: lane.Usage{Rate: 40 * mbit}}
	for range 4 {
		second(unmetered)
	}
	for i := range 60 {
		plan := second(lane.Sample{ID: flood, Usage: hungry})
		if plan.Limits[flood] == 0 || plan.Limits[into] != 0 || fmt.Sprint(plan.Flooded, plan.ManagedSenders) != "[h2] [10.0.0.1/32]" {
			t.Fatalf("after %d s, the spine has %+v", i, plan)
		}
	}

	// If the flood has an address among the managed ones, all senders are metered.
	for range 3 {
		second(unmetered)
	}
	if plan := second(unmetered); plan.Limits[into] == 0 {
		t.Errorf("the spine has %+v", plan)
	}
}

func TestTheHostsOfALargeSiteFitInAFewPrefixes(t *testing.T) {
	var hosts []*topology.Host
	for i := range 100 {
		hosts = append(hosts, &topology.Host{Addresses: []netip.Prefix{netip.MustParsePrefix(fmt.Sprintf("10.0.%d.7/32", i))}})
	}
	p := planStage{}
	got := p.findManagedSenders(&schedule{racks: map[string]*rack{"r": {Rack: &topology.Rack{Hosts: hosts}}}})
	if len(got) != 13 || got[12].String() != "10.0.96.0/21" {
		t.Error(got)
	}
}
