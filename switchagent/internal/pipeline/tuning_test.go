package pipeline

import (
	"testing"
	"time"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/units"
)

// These tests state their figures as numbers, so that a change of a constant fails them.

func meterFor(table *Table, slot Slot) openflow.Meter {
	for id, purpose := range table.meters.own {
		if purpose == slot {
			return table.meters.have[id]
		}
	}
	return openflow.Meter{}
}

func TestTheRateAndBurstOfEachKindOfMeter(t *testing.T) {
	live, capped := Slot{web, true}, Slot{Lane: lane.ID{Host: "h", Service: "capped"}}
	for _, c := range []struct {
		what        string
		hasAgent    bool
		limit       units.Rate
		slot        Slot
		rate, burst uint32 // kbit/s and kbit
	}{
		{"an exact limit", false, 50e6, live, 50_000, 10_061},
		{"a limit behind an agent", true, 50e6, live, 55_000, 11_061},
		{"an exact cap", false, 0, capped, 5000, 1261},
		{"a cap behind an agent", true, 0, capped, 5500, 1261},
		{"a lane that is only counted", true, 0, Slot{Lane: web}, 4_000_000, 800_061},
		{"Parley's own traffic", true, 0, Slot{Lane: lane.ID{Host: "h"}}, 36_000, 8061},
	} {
		table, plan := reconnect(NewTable(1000, nil), nil), planWith(t, c.limit)
		plan.Unshaped["h"] = !c.hasAgent
		table.Reconcile(start, plan)
		if got := meterFor(table, c.slot); got.Rate != c.rate || got.Burst != c.burst {
			t.Errorf("%s has %+v, want %d and %d", c.what, got, c.rate, c.burst)
		}
	}
}

func TestASlowMeterStillPassesABurst(t *testing.T) {
	// The bucket holds two GSO packets, which a burst of 200 ms reaches only at 6 Mbit/s.
	for rate, burst := range map[units.Rate]uint32{64e3: 1261, 6e6: 1261, 7e6: 1461} {
		if got := (wantedMeter{rate: rate}).next(start, openflow.Meter{}, setting{}, 0); got.Burst != burst {
			t.Errorf("%v has %+v, want a burst of %d", rate, got.Meter, burst)
		}
	}
}

func TestEvenASmallBucketPassesAGSOPacket(t *testing.T) {
	w := wantedMeter{slot: Slot{Live: true}, rate: 1e6, exact: true}
	if got := w.next(start, openflow.Meter{Rate: 5000}, setting{}, 9e6); got.Burst != 661 {
		t.Errorf("the meter is %+v", got.Meter)
	}
}

func TestALimitAtTheCapNeedsNoLiveMeter(t *testing.T) {
	table, plan := reconnect(NewTable(1000, nil), nil), planWith(t, 0)
	capped := lane.ID{Host: "h", Service: "capped"}
	for _, limit := range []units.Rate{5e6, 4e6, 5e6} {
		plan.Limits = map[lane.ID]units.Rate{capped: limit}
		table.Reconcile(start, plan)
		if got := meterFor(table, Slot{capped, true}); (got.Rate != 0) != (limit < 5e6) {
			t.Errorf("with a limit of %v, the live meter is %+v", limit, got)
		}
	}
}

func TestASlowHostsControlMeterHoldsAMegabyte(t *testing.T) {
	table, plan := reconnect(NewTable(1000, nil), nil), planWith(t, 0)
	plan.Switch.Rack.Hosts[0].Rate = 10e6
	table.Reconcile(start, plan)
	if got := meterFor(table, Slot{Lane: lane.ID{Host: "h"}}); got.Rate != 2000 || got.Burst != 8061 {
		t.Errorf("the meter is %+v", got)
	}
}

func TestALiveMeterIgnoresChangesUnderThreePercent(t *testing.T) {
	for limit, changes := range map[units.Rate]int{96.5e6: 1, 97.5e6: 0, 102.5e6: 0, 103.5e6: 1} {
		table := reconnect(NewTable(1000, nil), nil)
		table.Reconcile(start, planWith(t, 100e6))
		if got := len(table.Reconcile(start, planWith(t, limit)).Meters); got != changes {
			t.Errorf("from 100Mbit to %v: %d changes, want %d", limit, got, changes)
		}
	}
}

func TestAFloodStartsSevenPercentAboveAnExactLimit(t *testing.T) {
	for _, c := range []struct {
		exact   bool
		offered units.Rate
		burst   uint32
	}{{true, 106e6, 20_061}, {true, 108e6, 2061}, {false, 300e6, 20_061}} {
		w := wantedMeter{slot: Slot{Live: true}, rate: 100e6, exact: c.exact}
		if got := w.next(start, openflow.Meter{Rate: 1}, setting{}, c.offered); got.Burst != c.burst {
			t.Errorf("%+v gives %+v", c, got.Meter)
		}
	}
}

func TestASmallBucketLastsASecond(t *testing.T) {
	table, plan := reconnect(NewTable(1000, nil), nil), planWith(t, 100e6)
	table.Reconcile(start, planWith(t, 200e6))
	offered := units.Rate(300e6)
	table.Offered = func(lane.ID) units.Rate { return offered }
	if again := table.Reconcile(start, plan).Again.Sub(start); again != time.Second {
		t.Errorf("it asks for another look after %v", again)
	}
	offered = 0
	early := table.Reconcile(start.Add(900*time.Millisecond), plan)
	due := table.Reconcile(start.Add(time.Second), plan)
	if len(early.Meters) != 0 || len(due.Meters) != 1 {
		t.Errorf("%d changes before a second has passed, and %d then", len(early.Meters), len(due.Meters))
	}
}

func TestLiveFlowsLastAMinuteAndAreRenewedAfterTwentySeconds(t *testing.T) {
	table, plan := reconnect(NewTable(1000, nil), nil), planWith(t, 50e6)
	table.Reconcile(start, plan)
	for _, f := range flowsOf(table) {
		want := uint16(0)
		if slot, _ := table.Slot(f.Meter); slot.Live {
			want = 60
		}
		if f.HardTimeout != want {
			t.Errorf("%+v should have a timeout of %d", f.Flow, want)
		}
	}
	early := table.Reconcile(start.Add(19*time.Second), plan)
	due := table.Reconcile(start.Add(20*time.Second), plan)
	if len(early.Flows) != 0 || len(due.Flows) == 0 {
		t.Errorf("%d flows are renewed after 19 s, and %d after 20 s", len(early.Flows), len(due.Flows))
	}
}
