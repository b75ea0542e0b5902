package site

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/parley-sdn/parley/controller/internal/promise"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

var (
	txPool    = lane.ID{Host: "h1", Service: lane.Unattributed}
	txDefault = lane.ID{Host: "h1", Service: "default"}
	rxPool    = lane.ID{Host: "h1", Service: lane.Unattributed, Direction: policy.RX}
	rxFlood   = lane.ID{Host: "h1", Service: lane.Unattributed, Direction: policy.RX, FromUnmanaged: true}
	rxDefault = lane.ID{Host: "h1", Service: "default", Direction: policy.RX}
)

// disguises are the two reasons why the switch of h1 cannot tell the service a.
var disguises = map[string]struct {
	services string
	health   Health
}{
	"a workload": {"{name: a, match: {unit: a}, rack: {max: 50Mbit}}, {name: b}", Health{}},
	"NAT":        {"{name: a, match: {address: 192.168.0.2}, rack: {max: 50Mbit}}, {name: b}", Health{HidesHeaders: true}},
}

func (s *simulation) agentOfH1(health Health, usage map[lane.ID]lane.Usage) {
	s.Report("h1", Report{At: s.now, Attached: true, Shaping: true, Usage: reported(usage), Health: health}, false)
}

// secondOfSending has h1 report a rate for the service a, and its switch count another: by headers if it stands in, and else in the pool.
func (s *simulation) secondOfSending(health Health, told, seen units.Rate) {
	id := txPool
	if s.last != nil && s.last.Unshaped["h1"] {
		id = txDefault
	}
	s.agentOfH1(health, map[lane.ID]lane.Usage{a: {Rate: told}})
	s.agent(b, lane.Usage{})
	s.tor(lane.List{{ID: id, Usage: lane.Usage{Rate: seen}}}, units.Gbit)
	s.second()
}

func (s *simulation) spine(usage ...lane.Sample) {
	s.Read(2, &Reading{At: s.now, Counted: true, Ports: map[uint32]units.Rate{1: units.Gbit}, Usage: lane.Sum(usage)}, false)
}

func TestAHostIsHeldToItsTotalWhereTheSwitchCannotTellItsServices(t *testing.T) {
	for what, disguise := range disguises {
		for _, tc := range []struct {
			told, seen units.Rate
			isBlamed   bool
		}{{40 * mbit, 40 * mbit, false}, {10 * mbit, 40 * mbit, true}, {80 * mbit, 80 * mbit, true}} {
			s := simulate(t)
			s.apply(disguise.services)
			for range 5 {
				s.secondOfSending(disguise.health, tc.told, tc.seen)
			}
			if s.last.Unshaped["h1"] != tc.isBlamed {
				t.Errorf("with %s and %+v, the warnings are %v", what, tc, s.last.Warnings)
			}
			if total := s.last.Status.TX; total != tc.seen {
				t.Errorf("with %s and %+v, the rack is taken to send %v", what, tc, total)
			}
		}
	}
}

// While the switch stands in, it charges the service a to the default, of which the agent reports nothing.
func TestAHostWithHiddenTrafficRegainsTrust(t *testing.T) {
	for what, disguise := range disguises {
		s := simulate(t)
		s.apply(disguise.services)
		for range 5 {
			s.secondOfSending(disguise.health, 10*mbit, 40*mbit)
		}
		for range distrustFor/time.Second + 5 {
			s.secondOfSending(disguise.health, 40*mbit, 40*mbit)
		}
		if len(s.last.Warnings) > 0 {
			t.Errorf("with %s, the warnings are still %v", what, s.last.Warnings)
		}
	}
}

func TestALaneThatTheSwitchCanTellIsStillCheckedBesideAPool(t *testing.T) {
	s := simulate(t)
	s.apply("{name: web, match: {port: 80}}, {name: a, match: {unit: a}}, {name: b}")
	for range 5 {
		s.agent(a, lane.Usage{Rate: 40 * mbit})
		s.agent(b, lane.Usage{})
		s.tor(lane.List{{ID: lane.ID{Host: "h1", Service: "web"}, Usage: lane.Usage{Rate: 40 * mbit}}}, units.Gbit)
		s.second()
	}
	if !s.last.Unshaped["h1"] {
		t.Error("it has passed off one service as another")
	}
}

func TestAnOldAgentIsNotBlamedForPassingOverOutsidePeers(t *testing.T) {
	s := simulate(t)
	s.apply("{name: a, match: {peer: outside}}, {name: b}")
	for range 5 {
		usage := reported(map[lane.ID]lane.Usage{txDefault: {Rate: 40 * mbit}})
		s.Report("h1", Report{At: s.now, Attached: true, Shaping: true, Usage: usage, Lacks: []string{wire.FeatureOutside}}, false)
		s.tor(lane.List{{ID: a, Usage: lane.Usage{Rate: 40 * mbit}}}, units.Gbit)
		s.second()
	}
	if s.last.Unshaped["h1"] {
		t.Errorf("the warnings are %v", s.last.Warnings)
	}
}

func TestSwitchesHearAtOnceThatAHostHidesHeadersAndForgetItSlowly(t *testing.T) {
	s := simulate(t)
	s.secondOfSending(Health{}, 0, 0)
	s.now = s.now.Add(-RoundPeriod / 2)
	s.agentOfH1(Health{HidesHeaders: true}, nil)
	s.Step(s.now)
	s.now = s.now.Add(RoundPeriod / 2)
	for second := range 65 {
		if isHiding := slices.Contains(s.planOf("tor").HidingHeaders, "h1"); isHiding != (second <= 60) {
			t.Fatalf("after %d s, the switch pools all: %v", second, isHiding)
		}
		s.secondOfSending(Health{}, 0, 0)
	}
}

func TestAPoolIsMeteredOnlyWhileItsHostIsOverrun(t *testing.T) {
	for dropped, want := range map[units.Rate]units.Rate{0: 0, 100 * mbit: 89100 * units.Kbit} {
		s := simulate(t)
		s.apply("{name: a, match: {unit: a}}, {name: default, rack: {max: 10Mbit}}")
		for range 4 { // h2 has no agent
			s.agentOfH1(Health{}, map[lane.ID]lane.Usage{rxDefault: {Rate: 10 * mbit, Dropped: dropped, Hungry: true}})
			s.spine(lane.Sample{ID: rxFlood, Usage: lane.Usage{Rate: 10*mbit + dropped}})
			s.second()
		}
		s.plan.unmanagedSenders = orders.Everyone // h2 has no address to be known by
		var got units.Rate
		for _, request := range s.plan.noticeOf(s.now, s.schedule.racks["r"], &s.network).requests {
			got += lane.List(request.limits).Get(rxFlood).Rate
		}
		if got != want {
			t.Errorf("with %v dropped, the pool is held to %v, want %v", dropped, got, want)
		}
	}
}

func TestAFloodFromOutsideIsMeteredApartInAPool(t *testing.T) {
	s := simulate(t)
	s.apply("{name: a, match: {unit: a}}, {name: default, rack: {max: 10Mbit}}")
	health := Health{Unlisted: []promise.Unlisted{{Service: "default", Rate: 100 * mbit, Address: netip.MustParseAddr("192.0.2.1")}}}
	counted := rxPool
	for range 45 {
		s.agentOfH1(health, map[lane.ID]lane.Usage{rxDefault: {Rate: 10 * mbit, Dropped: 75 * mbit, Hungry: true}})
		s.agent(b, lane.Usage{})
		s.spine(lane.Sample{ID: counted, Usage: lane.Usage{Rate: 85 * mbit}})
		s.second()
		plan := s.planOf("spine1")
		if counted == rxFlood && (plan.Limits[rxFlood] == 0 || plan.Limits[rxPool] != 0) {
			t.Fatalf("after %v, the limits are %v", s.now.Sub(start), plan.Limits)
		}
		if slices.Contains(plan.Flooded, "h1") {
			counted = rxFlood
		}
	}
	if counted != rxFlood {
		t.Error("the flood was never told apart")
	}
}

func TestSendersThatIgnoreFeedbackDoNotMakeASwitchGoByHeaders(t *testing.T) {
	s := simulate(t)
	s.apply("{name: a, match: {unit: a}}, {name: default, rack: {max: 10Mbit}}")
	for range 5 {
		s.agentOfH1(Health{}, map[lane.ID]lane.Usage{rxDefault: {Rate: 10 * mbit, Dropped: 90 * mbit, Hungry: true}})
		s.agent(b, lane.Usage{})
		s.spine(lane.Sample{ID: rxPool, Usage: lane.Usage{Rate: 150 * mbit}})
		s.second()
	}
	plan := s.planOf("spine1")
	if plan.PoolingOf(s.policy.Topology.Host("h1")) != orders.PoolWorkloads || !plan.Unshaped["h1"] || plan.Limits[rxPool] == 0 {
		t.Errorf("the spine's plan is %+v", plan)
	}
}
