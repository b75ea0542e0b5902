package shaper

import (
	"strings"
	"testing"
	"time"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/units"
)

// These tests cover what a Shaper decides. The labs cover what it tells the kernel.

const mbit = units.Mbit

// config has the leaves a, capped at 20 Mbit/s, and default, on a host with a capacity of 90.
func config() *agentpb.Config {
	leaf := func(path string, ceiling units.Rate) *agentpb.Service {
		share := func() *agentpb.Share {
			return &agentpb.Share{Weight: 1, CeilingBps: int64(ceiling), CrossRackCeilingBps: int64(ceiling)}
		}
		return &agentpb.Service{Path: path, Leaf: true, Tx: share(), Rx: share()}
	}
	return &agentpb.Config{
		CapacityBps: int64(90 * mbit), LeastWeight: 1, Services: []*agentpb.Service{leaf("a", 20*mbit), leaf("default", 90*mbit)},
		Rules: []*agentpb.Rule{{Service: "a", Peer: "10.0.0.0/8"}, {Service: "default"}},
	}
}

func configured(t *testing.T) *Shaper {
	s := &Shaper{linkShare: 1}
	if err := s.Configure(config()); err != nil {
		t.Fatal(err)
	}
	return s
}

var laneA, laneDefault = lane.ID{Service: "a"}, lane.ID{Service: "default"}

func TestABadPolicyChangesNothing(t *testing.T) {
	for cause, spoil := range map[string]func(*agentpb.Config){
		"names no leaf":  func(c *agentpb.Config) { c.Rules[0].Service = "b" },
		"takes the rest": func(c *agentpb.Config) { c.Rules = c.Rules[:1] },
		"10.0.0.300":     func(c *agentpb.Config) { c.SitePrefixes = []string{"10.0.0.300/32"} },
	} {
		s, bad := configured(t), config()
		before := s.rules
		spoil(bad)
		if err := s.Configure(bad); err == nil || !strings.Contains(err.Error(), cause) || s.rules != before {
			t.Errorf("%v, want %s and the old rules", err, cause)
		}
	}
}

func TestABondThatLosesAMemberKeepsItsCapsAndItsPolicy(t *testing.T) {
	s := configured(t)
	s.SetLinkShare(0.5)
	shrunk := s.rules
	if s.ceiling(laneA) != 20*mbit || s.ceiling(laneDefault) != 45*mbit || s.Config().GetCapacityBps() != int64(45*mbit) {
		t.Errorf("at half its rate, it has %v", s.Config())
	}
	if err := s.Configure(config()); err != nil || s.rules != shrunk {
		t.Errorf("the same policy again made new rules: %v", err)
	}
	s.SetLinkShare(1)
	if s.ceiling(laneDefault) != 90*mbit {
		t.Errorf("once whole, it has %v", s.Config())
	}
}

func TestALaneThatHasJustStoppedKeepsItsGrant(t *testing.T) {
	stop := time.Unix(1e9, 0)
	for name, tc := range map[string]struct {
		after       time.Duration
		given, want units.Rate
	}{
		"it may only have stalled": {hungerLasts, 0, 10 * mbit},
		"it has a new grant":       {hungerLasts, 5 * mbit, 5 * mbit},
		"it has stopped for good":  {hungerLasts + time.Millisecond, 0, 0},
	} {
		s := configured(t)
		s.grants = map[lane.ID]units.Rate{laneA: 10 * mbit, laneDefault: 30 * mbit}
		s.gauges.stopped = map[lane.ID]time.Time{laneA: stop}
		grants := map[lane.ID]units.Rate{}
		if tc.given != 0 {
			grants[laneA] = tc.given
		}
		s.keepPaused(stop.Add(tc.after), grants)
		if grants[laneA] != tc.want || grants[laneDefault] != 0 {
			t.Errorf("%s: the grants are %v", name, grants)
		}
	}
}

func TestAnEarlierAgentsLimitsStayUntilTheFirstMeasurements(t *testing.T) {
	s, start := configured(t), time.Unix(1e9, 0)
	s.firstTick = start
	s.limits = map[lane.ID]units.Rate{laneDefault: 30 * mbit}
	s.decide(start.Add(warmUp - time.Millisecond))
	if s.limits[laneDefault] != 30*mbit {
		t.Errorf("while it warms up, the limits are %v", s.limits)
	}
	s.decide(start.Add(warmUp))
	if len(s.limits) != 0 {
		t.Errorf("an idle host still has the limits %v", s.limits)
	}
}

// Each pair is for the lane across racks, and then that within the rack, whose meter counts both.
func TestWhichReceivingLaneIsHungry(t *testing.T) {
	const free = units.Unlimited
	for name, tc := range map[string]struct {
		received, advice [2]units.Rate
		want             [2]bool
	}{
		"senders are free":                   {[2]units.Rate{50 * mbit, 30 * mbit}, [2]units.Rate{free, free}, [2]bool{}},
		"a sender nearly fills its advice":   {[2]units.Rate{8 * mbit, 30 * mbit}, [2]units.Rate{10 * mbit, free}, [2]bool{true, false}},
		"all send far less than they may":    {[2]units.Rate{6 * mbit, 0}, [2]units.Rate{10 * mbit, 10 * mbit}, [2]bool{}},
		"most comes from other racks":        {[2]units.Rate{15 * mbit, 5 * mbit}, [2]units.Rate{free, 5 * mbit}, [2]bool{true, false}},
		"most comes from within the rack":    {[2]units.Rate{5 * mbit, 15 * mbit}, [2]units.Rate{free, 5 * mbit}, [2]bool{false, true}},
		"each meter holds back its own lane": {[2]units.Rate{2 * mbit, 18 * mbit}, [2]units.Rate{2 * mbit, 6 * mbit}, [2]bool{true, true}},
	} {
		bytes := [2]units.Size{tc.received[0].Over(TickEvery), tc.received[1].Over(TickEvery)}
		if got := configured(t).pressedMeters(bytes, tc.advice, TickEvery); got != tc.want {
			t.Errorf("%s: %v", name, got)
		}
	}
}
