package site

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/controller/internal/roster"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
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
	for count, want := range map[int]int{16: 16, 17: len(orders.Everyone)} {
		var hosts []string
		for i := range count {
			hosts = append(hosts, fmt.Sprintf("{name: h%d, port: %d, rate: 1Gbit, addresses: 10.0.%[1]d.1}", i, i+2))
		}
		hosts = append(hosts, "{name: managed, port: 99, rate: 1Gbit, addresses: 10.1.0.1}")
		p, _, err := policy.Check(document.File{Data: []byte(`{kind: topology, version: 1, switches: [{name: tor, dpid: 1}, {name: spine, dpid: 2}],
  links: {from: "tor:1", to: "spine:1", rate: 1Gbit}, racks: {name: r, switch: tor, hosts: [` + strings.Join(hosts, ",") + "]}}")})
		if err != nil {
			t.Fatal(err)
		}
		s := &simulation{T: t, Site: New(start), now: start}
		s.Assign(s.now, p, roster.New(p.Topology, "c", 1, []string{"c"}))
		s.Read(2, &Reading{Ports: map[uint32]units.Rate{1: units.Gbit}}, false)
		for range 3 {
			s.Report("managed", Report{At: s.now, Attached: true, Shaping: true}, false)
			s.second()
		}
		if got := s.planOf("spine").UnmanagedSenders; len(got) != want {
			t.Errorf("%d hosts with no agent are told apart as %v", count, got)
		}
		for range 10 {
			s.second()
		}
		if got := s.planOf("spine").UnmanagedSenders; !slices.Equal(got, orders.Everyone) {
			t.Errorf("with no agent left, the senders are told apart as %v", got)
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

func TestAnAgentIsDistrustedOnlyAfterSomeSecondsAndThenForLong(t *testing.T) {
	s := simulate(t)
	halfSecond := func(seen units.Rate) (isDistrusted bool) {
		s.agent(a, hungry)
		s.agent(b, lane.Usage{})
		s.Read(1, &Reading{At: s.now, Counted: true, Usage: lane.List{{ID: b, Usage: lane.Usage{Rate: seen}}}}, true)
		isDistrusted = s.Step(s.now).Outcomes[0].Unshaped["h2"]
		s.now = s.now.Add(time.Second / 2)
		return isDistrusted
	}
	for i := range 70 {
		seen := 150 * mbit
		if i > 4 {
			seen = 0
		}
		if got := halfSecond(seen); got != (4 <= i && i < 64) {
			t.Fatalf("after %d half seconds, it is distrusted: %v", i, got)
		}
	}
}

func TestWhenALinkIsFull(t *testing.T) {
	for _, tc := range []struct {
		peakLoad float64
		load     units.Rate
		want     bool
	}{{0.9, 94 * mbit, false}, {0.9, 96 * mbit, true}, {1, 100 * mbit, false}} {
		d := demands{of: &topology.Rack{PeakLoad: tc.peakLoad}, capacity: units.BothWays(100 * mbit).Scale(tc.peakLoad), list: make([]allocator.Demand, 1), usage: []units.Rate{tc.load - 30*mbit}, dropped: []units.Rate{30 * mbit}}
		if got := d.isFull(policy.TX); got != tc.want {
			t.Errorf("%+v: %v", tc, got)
		}
	}
}

func TestAModestSenderUnderAFullFabricHasRoomAndASteadyMeter(t *testing.T) {
	s := simulate(t)
	s.apply("{name: a, fabric: {max: 16Mbit}}")
	other := lane.ID{Host: "h2", Service: "a"}
	for range 5 {
		s.agent(a, hungry)
		s.agent(other, lane.Usage{Rate: 7 * mbit})
		s.second()
	}
	if grant, meter := s.last.Grants[other], s.last.Limits[other]; grant < 9*mbit || meter < 16*mbit {
		t.Errorf("at 7Mbit, it has a grant of %v and a meter of %v", grant, meter)
	}
}

func TestAStepThatIsALittleEarlyStillDividesTheFabric(t *testing.T) {
	s := simulate(t)
	s.apply("{name: a, fabric: {max: 10Mbit}}")
	s.Step(start.Add(5 * time.Millisecond))
	s.Step(start.Add(RoundPeriod))
	if at := s.fabric.dividedAt; !at.Equal(start.Add(RoundPeriod)) {
		t.Errorf("it was last divided after %v", at.Sub(start))
	}
}

func TestATinyChangeInAClaimWaitsForThePeriod(t *testing.T) {
	claim := func(rate units.Rate) []branchRate { return []branchRate{{rate: rate}} }
	if !areNear(claim(1000*mbit), claim(1005*mbit)) || areNear(claim(1000*mbit), claim(1020*mbit)) {
		t.Error("a hundredth should make the difference")
	}
}

func TestASpineDropsTheMetersOfARackWhoseOwnerIsSilent(t *testing.T) {
	s := simulate(t)
	s.second()
	s.plan.notices["r"] = &notice{at: s.now, requests: []meterRequest{{dpid: 2, receivers: []string{"h1"}}}}
	for after, want := range map[time.Duration]int{59 * time.Second: 1, 61 * time.Second: 0} {
		if got := s.plan.planFor(s.now.Add(after), s.network.switches[2], &s.schedule).Receivers; len(got) != want {
			t.Errorf("after %v, it meters %d hosts", after, len(got))
		}
	}
}

func TestTheSpinesOfALargeSiteHoldNoStaticCaps(t *testing.T) {
	s := simulate(t)
	s.apply("{name: b, rack: {max: 5Mbit}}")
	for hosts, want := range map[int]bool{1000: true, 1001: false} {
		s.plan.hostCount = hosts
		if got := s.plan.needsStaticCaps(s.policy.Topology.Host("h1")); got != want {
			t.Errorf("with %d hosts: %v", hosts, got)
		}
	}
}
