package pipeline

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/internal/loop/packet"
	"github.com/parley-sdn/parley/internal/loop/workload"
	"github.com/parley-sdn/parley/internal/testkit/packettest"
	"github.com/parley-sdn/parley/internal/testkit/seeded"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// addHostFields has some rules of the services ask for a workload, or for an outside peer.
func addHostFields(t *rapid.T, services []packettest.Service) {
	fields := [][2]string{{}, {}, {"unit", "db"}, {"user", "7"}, {"peer", "outside"}, {"peer", "outside"}}
	for _, s := range services {
		for _, rule := range s.Match {
			field := rapid.SampledFrom(fields).Draw(t, "host field")
			if field[0] == "" {
				continue
			}
			if rapid.IntRange(0, 3).Draw(t, "alone if 3") == 3 {
				clear(rule)
			}
			rule[field[0]] = field[1]
		}
		addHostFields(t, s.Services)
	}
}

// drawPooledPlan is like drawPlan, with workloads, outside peers, and hosts that hide headers.
func drawPooledPlan(t *rapid.T) Plan {
	services := packettest.Services(t, 2)
	addHostFields(t, services)
	plan := drawPlanOf(t, services)
	plan.HidingHeaders = rapid.SampledFrom([][]string{nil, nil, {"a"}, {"a", "b"}}).Draw(t, "hiding")
	plan.ExactWithAgent = rapid.SampledFrom([][]string{nil, nil, {"b"}}).Draw(t, "exact with an agent")
	return plan
}

// placed returns a packet as a host would send it, with its peer marked as inside the site or outside.
func placed(t *topology.Topology, p packettest.Packet) packet.Packet {
	p.IsToOutside = !contains(t.Prefixes(), p.Destination)
	return packet.Packet(p)
}

// isPooled is the plain twin of the pools. It takes a packet as the host would send it.
func isPooled(plan Plan, id lane.ID, p packet.Packet) bool {
	if !plan.ReliesOnAgent(id.Host) {
		return false
	}
	p.IsACK = false
	for _, r := range plan.Policy.OnHost(plan.Policy.Topology.Host(id.Host)).Rules {
		namesWorkload := !r.Workload.IsEmpty()
		r.Workload = workload.Conditions{}
		if namesWorkload || hasAgent(plan, id) {
			r.ACK = 0
		}
		if p.Matches(r.Match) {
			return namesWorkload || slices.Contains(plan.HidingHeaders, id.Host)
		}
	}
	return false
}

func TestBothLayoutsPoolAndTellOutsidePeersLikeThePlainMatcher(t *testing.T) {
	seeded.Check(t, 150, func(t *rapid.T) {
		plan := drawPooledPlan(t)
		l := layoutOf(plan, rapid.SampledFrom([]abilities{staged, flat}).Draw(t, "abilities"))
		if l.missesOutside(plan.Policy.OnFabric().Rules) {
			t.Skip("the flat layout would be too long")
		}
		for _, p := range rapid.SliceOfN(packettest.Packets, 10, 10).Draw(t, "packets") {
			for _, h := range plan.Switch.Rack.Hosts {
				got, _ := follow(l.flows, frameOf(p, h.Port))
				if want := lanesOf(plan, h, p); !slices.Equal(got, want) {
					t.Fatalf("%+v from %s is charged to %+v, want %+v", p, h.Name, got, want)
				}
			}
		}
	})
}

func TestNoSwitchChargesAPacketToAnotherServiceThanItsAgentDoes(t *testing.T) {
	owners := []workload.Owner{{}, {Units: []string{"db.service"}}, {Users: []string{"7"}}, {Units: []string{"db.service"}, Users: []string{"7"}}}
	seeded.Check(t, 150, func(t *rapid.T) {
		plan := drawPooledPlan(t)
		can := abilities{stagedTables: rapid.SampledFrom([]uint8{Tables, 0}).Draw(t, "tables"), portMasks: true}
		var room [Tables]int
		for table := range room {
			room[table] = rapid.SampledFrom([]int{1e5, 1e5, 1e5, 200, 30, 4}).Draw(t, "room")
		}
		l, _ := layoutWithin(plan, can, room)
		a := plan.Policy.Topology.Host("a")
		rules := plan.Policy.OnHost(a).Rules
		for _, p := range rapid.SliceOfN(packettest.Packets, 10, 10).Draw(t, "packets") {
			lanes, _ := follow(l.flows, frameOf(p, a.Port))
			for _, id := range lanes {
				if id.Host != "a" || id.FromUnmanaged || id.Service == lane.Unattributed {
					continue
				}
				own := p
				if id.Direction == policy.RX {
					own = packettest.Packet(packet.Packet(p).Reversed())
				}
				for _, owner := range owners {
					first := slices.IndexFunc(rules, func(r policy.Rule) bool { return placed(plan.Policy.Topology, own).MatchesFrom(owner, r.Match) })
					if rules[first].Service.Path != id.Service || len(plan.HidingHeaders) > 0 {
						t.Fatalf("%+v of %+v belongs to %s, and is charged to %+v", p, owner, rules[first].Service.Path, id)
					}
				}
			}
		}
	})
}

func TestLearningTellsAPoolFromAService(t *testing.T) {
	seeded.Check(t, 60, func(t *rapid.T) {
		plan := drawPooledPlan(t)
		plan.Limits = map[lane.ID]units.Rate{{Host: "a", Service: lane.Unattributed, Direction: policy.RX, FromUnmanaged: true}: units.Mbit}
		features := roomFor(1e6)
		features[0].Metadata = rapid.Bool().Draw(t, "staged")
		first, second := NewTable(1<<20, features), NewTable(1<<20, features)
		first.Load(start, nil, nil, nil, nil)
		first.Reconcile(start, plan)
		second.Load(start, flowsOf(first), slices.Collect(maps.Values(first.meters.have)), nil, nil)
		second.Learn(Plan{Policy: plan.Policy, Switch: plan.Switch})
		for _, f := range flowsOf(first) {
			was, is := first.meters.own[f.Meter], second.meters.own[f.Meter]
			is.Lane.FromUnmanaged = was.Lane.FromUnmanaged // the flat flows of a flooded host do not show it
			if was != is && was.Lane.Service != "" {
				t.Fatalf("the meter of %+v is taken for %+v", was, is)
			}
		}
	})
}

// planOf returns the plan of a switch whose host h is on port 1, and of another rack with some subnets.
func planOf(t *testing.T, subnets, services string) Plan {
	t.Helper()
	p, _, err := policy.Check(document.File{Data: fmt.Appendf(nil, `
{kind: topology, version: 1, forwarding: normal, switches: {name: s, dpid: 1},
 racks: [{name: r, switch: s, hosts: {name: h, port: 1, rate: 1G, addresses: 10.0.0.1}}, {name: far, rate: 1G, subnets: [%s]}]}
---
{kind: policy, version: 1, services: [%s]}`, subnets, services)})
	if err != nil {
		t.Fatal(err)
	}
	return Plan{Policy: p, Switch: p.Topology.Switches[0]}
}

var (
	txPool = lane.ID{Host: "h", Service: lane.Unattributed}
	upload = frameOf(packettest.Packet{Source: netip.MustParseAddr("10.0.0.1"), Destination: netip.MustParseAddr("192.0.2.1"), Protocol: protocolTCP, SourcePort: 1, DestinationPort: 2}, 1)
)

func TestAPoolIsCappedOnlyByAllItsServicesTogether(t *testing.T) {
	for share, kbps := range map[string]uint32{"{max: 40M}": 55_000, "{floor: 40M}": 4_000_000} {
		table := reconnect(NewTable(100, roomFor(1000)), nil)
		table.Reconcile(start, planOf(t, "", "{name: db, match: {unit: db}, machine: "+share+"}, {name: default, machine: {max: 10M}}"))
		if got := meterFor(table, Slot{Lane: txPool}).Rate; got != kbps {
			t.Errorf("with %s, the pool's meter has %d kbit/s, want %d", share, got, kbps)
		}
	}
}

func TestAHostThatStartsToHideHeadersGetsNewFlowsAndItsPoolIsRetuned(t *testing.T) {
	plan := planOf(t, "", "{name: default, machine: {max: 10M}}")
	addNeighbor(plan.Switch.Rack)
	plan.Receivers = plan.Switch.Rack.Hosts
	plan.UnmanagedSenders = orders.Everyone
	flood := lane.ID{Host: "h", Service: lane.Unattributed, Direction: policy.RX, FromUnmanaged: true}
	plan.Limits = map[lane.ID]units.Rate{flood: 50e6}
	table := reconnect(NewTable(100, roomFor(1000)), nil)
	table.Reconcile(start, plan)

	plan.HidingHeaders = []string{"h"}
	table.Reconcile(start, plan)
	plan.Limits = map[lane.ID]units.Rate{flood: 70e6}
	c := table.Reconcile(start, plan)
	if got := meterFor(table, Slot{flood, true}).Rate; got != 70_000 || count(c) != [3]int{1, 0, 0} {
		t.Errorf("the pool's meter has %d kbit/s, after %v changes", got, count(c))
	}
}

func TestASwitchThatCannotTellOutsidePeersLeavesThemToTheAgent(t *testing.T) {
	var scattered []string
	for i := range orders.MostSitePrefixes + 1 {
		scattered = append(scattered, fmt.Sprintf("10.%d.%d.0/24", 1+i/100, 2*(i%100)))
	}
	uploads, byDefault := lane.ID{Host: "h", Service: "uploads"}, lane.ID{Host: "h", Service: "default"}
	for what, tc := range map[string]struct {
		subnets        []string
		room           int
		hasAgent, warn bool
		want           lane.ID
	}{
		"with room":                       {scattered[:20], 5000, true, false, uploads},
		"with room and no agent":          {scattered[:20], 5000, false, false, uploads},
		"in small tables":                 {scattered[:20], 20, true, true, txPool},
		"with many prefixes":              {scattered, 5000, true, false, txPool},
		"with many prefixes and no agent": {scattered, 5000, false, true, byDefault},
	} {
		plan := planOf(t, strings.Join(tc.subnets, ","), "{name: uploads, match: {peer: outside}}")
		plan.Unshaped = map[string]bool{"h": !tc.hasAgent}
		var room [Tables]int
		for table := range room {
			room[table] = tc.room
		}
		for _, can := range []abilities{staged, flat} {
			l, _ := layoutWithin(plan, can, room)
			got, _ := follow(l.flows, upload)
			if !slices.Equal(got, []lane.ID{tc.want}) || tc.warn != strings.Contains(fmt.Sprint(l.warnings), "peer: outside") {
				t.Errorf("%s and %+v, it is charged to %v, with the warnings %q", what, can, got, l.warnings)
			}
		}
	}
}

func TestRulesForWorkloadsAndOutsidePeersKeepToTheBudgets(t *testing.T) {
	for _, match := range []string{"{peer: outside}", "{unit: db}", "{user: 7, port: 22}"} {
		tor, spine := largeRackWith(t, match)
		torFlows, _ := Needs(tor)
		spineFlows, _ := Needs(spine)
		t.Logf("with %s, the rack's switch needs %d flows, and a spine %d", match, torFlows, spineFlows)
		if torFlows >= 2000 || spineFlows >= 1000 {
			t.Fail()
		}
	}
}

func TestSubtractLeavesJustWhatIsInNoHole(t *testing.T) {
	holes := []netip.Prefix{netip.MustParsePrefix("10.0.0.0/26"), netip.MustParsePrefix("10.0.0.160/27"), netip.MustParsePrefix("fd00::/8")}
	const want = "[10.0.0.64/26 10.0.0.128/27 10.0.0.192/26]"
	if got := fmt.Sprint(subtract(netip.MustParsePrefix("10.0.0.0/24"), holes)); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
