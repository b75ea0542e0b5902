package machine

import (
	"maps"
	"testing"
	"time"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/units"
)

const mbit = units.Mbit

func TestTheMachineIsSharedWithinTheGrants(t *testing.T) {
	service := func(path string, floor units.Rate) *agentpb.Service {
		share := &agentpb.Share{GuaranteeBps: int64(floor), Floor: true, Weight: 1, CeilingBps: 90e6, CrossRackCeilingBps: 90e6}
		return &agentpb.Service{Path: path, Leaf: true, Tx: share, Rx: share}
	}
	config := &agentpb.Config{CapacityBps: 90e6, Services: []*agentpb.Service{service("a", 60*mbit), service("b", 0), service("idle", 0)}}
	a, b, hungry := lane.Of("a"), lane.Of("b"), lane.Usage{Rate: mbit, Hungry: true}
	var m Machine
	m.Observe(time.Unix(1, 0), map[lane.ID]lane.Usage{a[0]: hungry, b[1]: hungry, a[2]: hungry, b[2]: hungry, b[3]: hungry})

	// What a service receives has one limit for both lanes.
	if got, want := m.Limits(config, nil), (map[lane.ID]units.Rate{a[0]: 60 * mbit, b[1]: 30 * mbit, a[3]: 60 * mbit, b[3]: 30 * mbit}); !maps.Equal(got, want) {
		t.Errorf("limits %v, want %v", got, want)
	}
	got := m.Limits(config, map[lane.ID]units.Rate{a[0]: 10 * mbit, a[2]: 20 * mbit})
	if want := (map[lane.ID]units.Rate{a[0]: 10 * mbit, b[1]: 80 * mbit, a[2]: 20 * mbit, b[3]: 70 * mbit}); !maps.Equal(got, want) {
		t.Errorf("with grants, limits %v, want %v", got, want)
	}
}

func TestAStarvedPriorityKeepsATrickleAndGetsWhatIsLeft(t *testing.T) {
	service := func(path string, priority int32) *agentpb.Service {
		share := &agentpb.Share{Priority: priority, Weight: 1, CeilingBps: 200e6, CrossRackCeilingBps: 200e6}
		return &agentpb.Service{Path: path, Leaf: true, Tx: share, Rx: share}
	}
	config := &agentpb.Config{
		CapacityBps: 90e6, Capacities: &agentpb.Duplex{TxBps: 90e6, RxBps: 180e6},
		Services: []*agentpb.Service{service("high", 1), service("low", 0)},
	}
	high, low, hungry := lane.Of("high"), lane.Of("low"), lane.Usage{Rate: mbit, Hungry: true}
	var m Machine
	m.Observe(time.Unix(1, 0), map[lane.ID]lane.Usage{high[0]: hungry, low[0]: hungry, high[3]: hungry, low[3]: hungry})
	want := map[lane.ID]units.Rate{high[0]: 90 * mbit, low[0]: lane.Trickle, high[3]: 180 * mbit, low[3]: lane.Trickle}
	if got := m.Limits(config, nil); !maps.Equal(got, want) {
		t.Errorf("limits %v, want %v", got, want)
	}

	// Filling its trickle is all that it can do to ask for more.
	m.Observe(time.Unix(2, 0), map[lane.ID]lane.Usage{high[0]: hungry, low[0]: {Rate: lane.Trickle}})
	if got := m.Limits(config, map[lane.ID]units.Rate{high[0]: 20 * mbit}); got[low[0]] != 70*mbit {
		t.Errorf("once the rack holds the other back, the limits are %v", got)
	}
}

func TestTheIntervalScales(t *testing.T) {
	tuning := &agentpb.Tuning{MeterIntervalNs: 200e3, SampleBytes: 10e3}
	for capacity, want := range map[units.Rate]time.Duration{
		400 * units.Gbit: 200 * time.Microsecond, 10 * units.Gbit: 200 * time.Microsecond, 100 * mbit: 12 * time.Millisecond,
		10 * mbit: 50 * time.Millisecond, mbit: 300 * time.Millisecond, 100 * units.Kbit: time.Second, 0: time.Second,
	} {
		if got := MeterFor(tuning, nil, capacity, 0); got.Interval.Round(time.Microsecond) != want || got.Sample < 1 || got.Sample > 10*units.KB {
			t.Errorf("at %v: %+v, want an interval of %v", capacity, got, want)
		}
	}
	if got := MeterFor(tuning, nil, 10*units.Gbit, time.Millisecond); got.Interval != 4*time.Millisecond {
		t.Errorf("with slow feedback: %+v", got)
	}
	for stated, want := range map[time.Duration]time.Duration{time.Second: time.Second, 200 * time.Microsecond: 12 * time.Millisecond} {
		if got := MeterFor(tuning, &agentpb.Service{MeterIntervalNs: int64(stated), BurstBytes: 9}, 100*mbit, 0); got.Interval != want || got.Burst != 9 {
			t.Errorf("with the service's own interval of %v: %+v", stated, got)
		}
	}
}

func TestASlowMeterSamplesMoreDensely(t *testing.T) {
	m := MeterFor(&agentpb.Tuning{SampleBytes: 10e3}, nil, mbit, 0)
	if samples := mbit.Over(m.Interval) / m.Sample; samples < 16 {
		t.Errorf("%d senders can hear from it in an interval", samples)
	}
}
