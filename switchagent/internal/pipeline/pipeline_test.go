package pipeline

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/testkit/packettest"
	"github.com/parley-sdn/parley/internal/testkit/seeded"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/units"
)

var (
	start = time.Unix(1e9, 0)
	web   = lane.ID{Host: "h", Service: "web"}
)

func planWith(t *testing.T, limit units.Rate) Plan {
	t.Helper()
	p, _, err := policy.Check(document.File{Data: []byte(`
{kind: topology, version: 1, switches: {name: s, dpid: 1}, racks: {name: r, switch: s, hosts: {name: h, port: 1, rate: 1G}}}
---
{kind: policy, version: 1, services: [{name: web, match: {port: 80}}, {name: capped, match: {dscp: 1}, rack: {max: 5M}}]}`)})
	if err != nil {
		t.Fatal(err)
	}
	plan := Plan{Policy: p, Switch: p.Topology.Switches[0], Unshaped: map[string]bool{"h": true}}
	if limit > 0 {
		plan.Limits = map[lane.ID]units.Rate{web: limit}
	}
	return plan
}

func flowsOf(t *Table) (flows []openflow.FlowStats) {
	for _, f := range t.flows.entries {
		flow := openflow.Flow{FlowKey: t.flows.keyOf(&f).Key(), Instructions: f.Instructions, IdleTimeout: f.idleTimeout, HardTimeout: f.hardTimeout, ReportRemoval: f.reportRemoval}
		if f.own {
			flow.Cookie = Cookie
		}
		flows = append(flows, openflow.FlowStats{Flow: flow})
	}
	return flows
}

// reconnect returns a new Table that finds what old left, and more.
func reconnect(old *Table, flows []openflow.FlowStats, meters ...openflow.Meter) *Table {
	flows = append(flows, flowsOf(old)...)
	for _, m := range old.meters.have {
		meters = append(meters, m)
	}
	table := NewTable(old.meters.max, nil)
	table.abilities = old.abilities
	table.capacity = old.capacity
	table.Load(start, flows, meters, slices.Collect(maps.Values(old.groups)), nil)
	return table
}

func count(c Changes) [3]int {
	return [3]int{len(c.Meters), len(c.Forwarding) + len(c.Flows), len(c.MakeRoom) + len(c.Cleanup)}
}

func TestOnlyWhatDiffersIsChanged(t *testing.T) {
	table := reconnect(NewTable(1000, nil), nil)
	table.Reconcile(start, planWith(t, 50e6))
	table = reconnect(table, nil)
	const webFlows = 8 // 2 sides, 2 families, 2 protocols
	for _, step := range []struct {
		what  string
		after time.Duration
		limit units.Rate
		want  [3]int
	}{
		{"the same plan after a reconnect", 0, 50e6, [3]int{}},
		{"a small change", 0, 51e6, [3]int{}},
		{"a large change", 0, 60e6, [3]int{1, 0, 0}},
		{"a renewal", 25 * time.Second, 60e6, [3]int{0, webFlows, 0}},
		{"the limit lifted", 25 * time.Second, 0, [3]int{0, 0, webFlows + 1}},
	} {
		if got := count(table.Reconcile(start.Add(step.after), planWith(t, step.limit))); got != step.want {
			t.Errorf("%s makes %v changes, want %v", step.what, got, step.want)
		}
	}
}

func TestOthersFlowsAndMetersAreLeftAlone(t *testing.T) {
	theirs := []openflow.FlowStats{
		{Flow: openflow.Flow{FlowKey: openflow.FlowKey{Priority: priorityNext}}},
		{Flow: openflow.Flow{FlowKey: openflow.FlowKey{Table: 3}, Instructions: openflow.Instructions{Meter: 1000}}},
	}
	table := reconnect(NewTable(1000, nil), theirs, openflow.Meter{ID: 1000, Burst: burstMark}, openflow.Meter{ID: 999, Burst: 5}, openflow.Meter{ID: 900, Burst: burstMark})
	c := table.Reconcile(start, planWith(t, 0))
	if len(c.Cleanup) != 1 || !slices.Equal(c.Cleanup[0].Body, openflow.DeleteMeter(900).Body) {
		t.Errorf("just the meter left behind should go: %v", c.Cleanup)
	}
	if table.meters.have[1000].Rate != 0 || table.meters.have[999].Rate != 0 || table.flows.find(&theirs[0].FlowKey).body != bodyOf(&theirs[0].Flow) {
		t.Error("something of another's was overwritten")
	}
	if len(c.Warnings) != 1 {
		t.Errorf("warnings: %q", c.Warnings)
	}
}

func TestScarceMetersGoToLimitsFirst(t *testing.T) {
	for meters, c := range []struct {
		slots   []Slot
		warning string
	}{
		{nil, "count-only"},
		{[]Slot{{lane.ID{Service: "web"}, true}}, "some services have no meter"},
		{[]Slot{{lane.ID{Host: "h", Service: "capped"}, false}, {web, true}}, ""},
	} {
		table := reconnect(NewTable(uint32(meters), nil), nil)
		warnings := strings.Join(table.Reconcile(start, planWith(t, 50e6)).Warnings, "\n")
		var got []Slot
		for id := range meters {
			got = append(got, table.meters.own[uint32(id+1)])
		}
		if !slices.Equal(got, c.slots) || !table.CountsByFlows || !strings.Contains(warnings, c.warning) || (warnings == "") != (c.warning == "") {
			t.Errorf("with %d meters: %v, %q", meters, got, warnings)
		}
	}
}

func TestTheHostsOfAServiceShareAScarceMeter(t *testing.T) {
	p := packettest.Load(t, nil)
	a, b := lane.ID{Host: "a", Service: "default"}, lane.ID{Host: "b", Service: "default"}
	table := reconnect(NewTable(1, nil), nil)
	table.Reconcile(start, Plan{Policy: p, Switch: p.Topology.Switches[0], Unshaped: map[string]bool{"a": true, "b": true}, Limits: map[lane.ID]units.Rate{a: 10e6, b: 30e6}})
	var metered []string
	for _, f := range table.flows.entries {
		if f.Meter == 1 {
			metered = append(metered, table.lanes[f.lane].Host)
		}
	}
	slices.Sort(metered)
	if table.meters.have[1].Rate != 40000 || !slices.Equal(metered, []string{"a", "b"}) {
		t.Errorf("the meter is %+v, with the flows of %v", table.meters.have[1], metered)
	}
}

func TestOnlyAFloodedMeterHasASmallBucket(t *testing.T) {
	var set setting
	for _, step := range []struct {
		after         time.Duration
		rate, offered units.Rate
		burst         uint32 // kbit
	}{
		{-time.Second, 90e6, 150e6, 18061}, // a new one has had no chance to slow TCP down
		{0, 50e6, 150e6, 1061},
		{time.Second / 2, 50e6, 0, 1061},
		{2 * time.Second, 50e6, 150e6, 1061},
		{4 * time.Second, 50e6, 51e6, 10061},
		{5 * time.Second, 50e6, 150e6, 10061}, // changing it would only refill it
		{6 * time.Second, 40e6, 150e6, 861},
	} {
		w := wantedMeter{slot: Slot{Live: true}, rate: step.rate, exact: true}
		set = w.next(start.Add(step.after), set.Meter, set, step.offered)
		if set.Burst != step.burst {
			t.Errorf("%+v gives %+v", step, set.Meter)
		}
	}
}

func TestLearningFindsEachMetersPurpose(t *testing.T) {
	seeded.Check(t, 100, func(t *rapid.T) {
		p := packettest.Load(t, packettest.Services(t, 2))
		rack := p.Topology.Racks[0]
		addNeighbor(rack)
		plan := Plan{Policy: p, Switch: rack.Switch, Unshaped: map[string]bool{"b": true}, Limits: map[lane.ID]units.Rate{}, Receivers: rack.Hosts, UnmanagedSenders: rack.Prefixes()}
		for _, s := range p.Services {
			for _, id := range lane.Of(s.Path) {
				id.Host = "b"
				if rapid.Bool().Draw(t, "limited") {
					plan.Limits[id] = units.Mbit
				}
			}
		}
		features := rapid.SampledFrom([][]openflow.TableFeatures{nil, roomFor(1e6)}).Draw(t, "features")
		first, second := NewTable(1<<20, features), NewTable(1<<20, features)
		first.Load(start, nil, nil, nil, nil)
		first.Reconcile(start, plan)
		flows := flowsOf(first)
		second.Load(start, flows, slices.Collect(maps.Values(first.meters.have)), nil, nil)
		limits, _ := second.Learn(Plan{Policy: p, Switch: rack.Switch})
		for id, slot := range second.meters.own {
			if was := first.meters.own[id]; was != slot && was.Lane.Service != "" && slices.ContainsFunc(flows, func(f openflow.FlowStats) bool { return f.Meter == id }) {
				t.Fatalf("the meter of %+v is taken for %+v", was, slot)
			}
			if slot.Live && slot.Lane.Direction == policy.TX && limits[slot.Lane] != units.Mbit {
				t.Fatalf("%+v has the limit %v", slot, limits[slot.Lane])
			}
		}
	})
}

func TestAnUnchangedPlanAsksToRenewItsFlowsInTime(t *testing.T) {
	table, plan := reconnect(NewTable(1000, nil), nil), planWith(t, 50e6)
	table.Reconcile(start, plan)
	again := table.Reconcile(start.Add(time.Second), plan).Again
	if age := again.Sub(start); age <= 0 || age >= liveTimeout || len(table.Reconcile(again, plan).Flows) == 0 {
		t.Errorf("it asks for another look at %v, and does not renew then", again)
	}
}
