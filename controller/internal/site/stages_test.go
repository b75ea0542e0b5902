package site

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/controller/internal/roster"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// Each test here shows the need for one rule of one stage.

func TestALaneThatFillsItsLimitStaysHungryWithNoQueue(t *testing.T) {
	s := simulate(t)
	s.agent(a, hungry)
	s.agent(b, hungry)
	s.second()
	for range 5 {
		s.agent(a, lane.Usage{Rate: 55 * mbit})
		s.agent(b, hungry)
		s.second()
	}
	s.expect(60*mbit, 30*mbit)
}

func TestAnAgentThatSendsJustOverItsGrantIsFoundOutOnceItsMeterDrops(t *testing.T) {
	for isDropping, warnings := range map[bool][]string{false: nil, true: {"under_reports"}} {
		s := simulate(t)
		for range 5 {
			s.agent(a, lane.Usage{Rate: 60 * mbit, Hungry: true})
			s.agent(b, lane.Usage{Rate: 30 * mbit, Hungry: true})
			s.tor(lane.List{{ID: b, Usage: lane.Usage{Rate: 33 * mbit, Hungry: isDropping}}}, units.Gbit)
			s.second()
		}
		s.expect(60*mbit, 30*mbit, warnings...)
	}
}

func TestSendersThatIgnoreFeedbackAreMeteredAndReported(t *testing.T) {
	s := simulate(t)
	s.apply("{name: b, rack: {max: 10Mbit}}")
	into := lane.ID{Host: "h2", Service: "b", Direction: policy.RX}
	flooded := lane.Usage{Rate: 40 * mbit, Hungry: true}
	for second := range 5 {
		s.agent(a, lane.Usage{})
		s.agent(into, flooded)
		s.Read(2, &Reading{At: s.now, Counted: true, Ports: map[uint32]units.Rate{1: units.Gbit}, Usage: lane.List{{ID: into, Usage: lane.Usage{Rate: flooded.Rate}}}}, false)
		s.second()
		if isMetered := s.planOf("spine1").Limits[into] != 0; isMetered != (second >= 3) {
			t.Errorf("after %d s, they are metered: %v", second, isMetered)
		}
	}
	s.expect(0, 0, "over_limit")
}

func TestTheMeterBehindAnAgentFollowsOnlyLargeFalls(t *testing.T) {
	s := simulate(t)
	for _, step := range []struct{ modest, meter units.Rate }{{0, 90 * mbit}, {20 * mbit, 90 * mbit}, {58 * mbit, 30 * mbit}, {0, 90 * mbit}} {
		s.agent(a, lane.Usage{Rate: step.modest})
		s.agent(b, hungry)
		s.second()
		if got := s.planOf("tor").Limits[b]; got != step.meter {
			t.Errorf("with a limit of %v, the meter is at %v, want %v", s.last.Limits[b], got, step.meter)
		}
	}
}

func TestTooManyUnmanagedSendersCountAsEveryone(t *testing.T) {
	for count, want := range map[int]int{16: 16, 17: len(everyone)} {
		var hosts []string
		for i := range count {
			hosts = append(hosts, fmt.Sprintf("{name: h%d, port: %d, rate: 1Gbit, addresses: 10.0.%[1]d.1}", i, i+2))
		}
		p, _, err := policy.Check(document.File{Data: []byte(`{kind: topology, version: 1, switches: [{name: tor, dpid: 1}, {name: spine, dpid: 2}],
  links: {from: "tor:1", to: "spine:1", rate: 1Gbit}, racks: {name: r, switch: tor, hosts: [` + strings.Join(hosts, ",") + "]}}")})
		if err != nil {
			t.Fatal(err)
		}
		s := &simulation{T: t, Site: New(start), now: start}
		s.Assign(s.now, p, roster.New(p.Topology, "c", 1, []string{"c"}))
		s.Read(2, &Reading{Ports: map[uint32]units.Rate{1: units.Gbit}}, false)
		for range 3 {
			s.second()
		}
		if got := s.planOf("spine").UnmanagedSenders; len(got) != want {
			t.Errorf("%d hosts with no agent are told apart as %v", count, got)
		}
	}
}

func TestSharesOfTheFabricOutlastAPolicyThatNumbersServicesAnew(t *testing.T) {
	var lanes []lane.ID
	for i := range 4 {
		lanes = append(lanes, lane.ID{Host: fmt.Sprint("h", i), Service: "a"})
	}
	c := newCluster(t, "{name: a, fabric: {max: 40Mbit}}", lanes...)
	c.assign("x", "y")
	c.second(false, nil)

	c.policy = newCluster(t, "{name: first, match: {port: 1}}, {name: a, fabric: {max: 40Mbit}}").policy
	c.assign("x", "y")
	c.second(true, func(o *Outcome) {
		i := slices.IndexFunc(o.Demands, func(d allocator.Demand) bool { return d.Service.Path == "a" })
		if got := o.Allocations[i]; got.Rate != 10*mbit || got.Limit.Service != c.policy.Service("a") {
			t.Errorf("before the controllers have spoken again, %s gets %+v", o.Of.Name, got)
		}
	})
}
