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
	"github.com/parley-sdn/parley/internal/loop/packet"
	"github.com/parley-sdn/parley/internal/loop/route"
	"github.com/parley-sdn/parley/internal/testkit/packettest"
	"github.com/parley-sdn/parley/internal/testkit/seeded"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

var (
	staged = abilities{stagedTables: Tables, portMasks: true}
	flat   = abilities{portMasks: true}
)

// roomFor returns the features of Open vSwitch, with so many flows in each table.
func roomFor(flows uint32) (features []openflow.TableFeatures) {
	for id := range uint8(Tables) {
		features = append(features, openflow.TableFeatures{ID: id, MaxFlows: flows, Metadata: true, PortMasks: true})
	}
	return features
}

// addNeighbor links a rack's switch to that of another rack, so that it has tables for both directions.
func addNeighbor(r *topology.Rack) {
	far := &topology.Switch{Rack: new(topology.Rack)}
	r.Uplinks = append(r.Uplinks, &topology.Link{From: topology.Port{Switch: r.Switch}, To: topology.Port{Switch: far}})
}

// A frame is what a switch sees of a packet.
type frame struct {
	packettest.Packet
	inPort  uint32
	ethType uint16
}

func frameOf(p packettest.Packet, inPort uint32) frame {
	if p.Source.Is4() {
		return frame{p, inPort, openflow.EthIPv4}
	}
	return frame{p, inPort, openflow.EthIPv6}
}

func (f frame) fits(m openflow.Match, metadata uint64) bool {
	within := func(prefix netip.Prefix, a netip.Addr) bool { return !prefix.IsValid() || prefix.Contains(a) }
	return (m.InPort == 0 || m.InPort == f.inPort) && (m.EthType == 0 || m.EthType == f.ethType) && m.EthSource == [6]byte{} &&
		metadata&m.Metadata.Mask == m.Metadata.Value &&
		(!m.Protocol.IsSet || m.Protocol.Value == f.Protocol) && (!m.DSCP.IsSet || m.DSCP.Value == f.DSCP) &&
		within(m.Source, f.Source) && within(m.Destination, f.Destination) &&
		f.SourcePort&m.SourcePort.Mask == m.SourcePort.Value && f.DestinationPort&m.DestinationPort.Mask == m.DestinationPort.Value
}

// follow takes a frame through the tables as a switch would, and returns the lanes that it is charged to, and its last flow.
func follow(flows []wantedFlow, f frame) (lanes []lane.ID, last wantedFlow) {
	var metadata uint64
	for table := uint8(0); ; table = last.Goto {
		last = wantedFlow{}
		for i := range flows {
			if w := &flows[i]; w.Table == table && w.Priority > last.Priority && f.fits(w.Match, metadata) {
				last = *w
			}
		}
		if last.slot != (Slot{}) {
			lanes = append(lanes, last.slot.Lane)
		}
		metadata = metadata&^last.WriteMetadata.Mask | last.WriteMetadata.Value
		if last.Goto == 0 {
			return lanes, last
		}
	}
}

// laneOf is the plain twin of both layouts. It takes a packet as the host would send it, and returns nil if the agent must see to it.
func laneOf(plan Plan, id lane.ID, p packettest.Packet) []lane.ID {
	rules := plan.Policy.OnHost(plan.Policy.Topology.Host(id.Host)).Rules
	p = packettest.Packet(placed(plan.Policy.Topology, p))
	if hasAgent(plan, id) && id.InRack {
		return nil
	}
	if isPooled(plan, id, packet.Packet(p)) {
		id.Service = lane.Unattributed
		return []lane.ID{id}
	}
	if hasAgent(plan, id) {
		first := slices.IndexFunc(rules, func(r policy.Rule) bool {
			r.ACK = 0
			return packet.Packet(p).Matches(r.Match)
		})
		if rules[first].ACK != 0 {
			return nil
		}
	}
	p.IsACK = false // with no agent, every packet counts as data
	id.Service = p.Service(rules).Path
	return []lane.ID{id}
}

func contains(prefixes []netip.Prefix, a netip.Addr) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(a) })
}

// drawPlan returns a plan for a rack's switch that also meters what its own hosts receive. Host a has an agent, and b has none.
func drawPlan(t *rapid.T) Plan { return drawPlanOf(t, packettest.Services(t, 2)) }

func drawPlanOf(t *rapid.T, services []packettest.Service) Plan {
	p := packettest.Load(t, services)
	rack := p.Topology.Racks[0]
	addNeighbor(rack)
	some := []netip.Prefix{netip.MustParsePrefix("10.0.0.0/16"), netip.MustParsePrefix("fd00::/64")}
	everyone := []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}
	return Plan{
		Policy: p, Switch: rack.Switch, Unshaped: map[string]bool{"b": true}, Receivers: rack.Hosts, ManagedSenders: some,
		UnmanagedSenders: rapid.SampledFrom([][]netip.Prefix{nil, some, everyone}).Draw(t, "unmanaged senders"),
		Flooded:          rapid.SampledFrom([][]string{nil, {"a"}, {"b"}}).Draw(t, "flooded"),
	}
}

// lanesOf returns the lanes that a packet from a host's port should be charged to.
func lanesOf(plan Plan, from *topology.Host, p packettest.Packet) []lane.ID {
	lanes := laneOf(plan, lane.ID{Host: from.Name, InRack: contains(from.Rack.Prefixes(), p.Destination)}, p)
	for _, to := range plan.Receivers {
		if !contains(to.Addresses, p.Destination) {
			continue
		}
		id := lane.ID{Host: to.Name, Direction: policy.RX, FromUnmanaged: contains(plan.UnmanagedSenders, p.Source)}
		if slices.Contains(plan.Flooded, to.Name) {
			id.FromUnmanaged = !contains(plan.ManagedSenders, p.Source)
		}
		reply := p
		reply.Source, reply.Destination = p.Destination, p.Source
		reply.SourcePort, reply.DestinationPort = p.DestinationPort, p.SourcePort
		lanes = append(lanes, laneOf(plan, id, reply)...)
	}
	return lanes
}

func TestBothLayoutsClassifyLikeThePlainMatcher(t *testing.T) {
	seeded.Check(t, 200, func(t *rapid.T) {
		plan := drawPlan(t)
		flows := layoutOf(plan, rapid.SampledFrom([]abilities{staged, flat}).Draw(t, "abilities")).flows
		for _, p := range rapid.SliceOfN(packettest.Packets, 20, 20).Draw(t, "packets") {
			for _, h := range plan.Switch.Rack.Hosts {
				got, last := follow(flows, frameOf(p, h.Port))
				if want := lanesOf(plan, h, p); !slices.Equal(got, want) || last.Output != openflow.PortNormal {
					t.Fatalf("%+v from %s is charged to %+v and ends at %+v, want %+v", p, h.Name, got, last, want)
				}
			}
		}
	})
}

func TestASmallPlainSwitchForwardsAllAndChargesNoPacketWrongly(t *testing.T) {
	seeded.Check(t, 200, func(t *rapid.T) {
		plan := drawPlan(t)
		can := abilities{stagedTables: rapid.SampledFrom([]uint8{0, Tables}).Draw(t, "tables"), portMasks: rapid.Bool().Draw(t, "masks")}
		l := layoutOf(plan, can)
		var room [Tables]int
		for table := range room {
			room[table] = rapid.SampledFrom([]int{1, 8, 30, 100, 3000}).Draw(t, "room")
		}
		l.fitFlows(room)
		for _, f := range l.flows {
			room[f.Table]--
			isMasked := func(p openflow.MaskedPort) bool { return p.Mask != 0 && p.Mask != 0xffff }
			if room[f.Table] < 0 || !can.portMasks && (isMasked(f.Match.SourcePort) || isMasked(f.Match.DestinationPort)) {
				t.Fatalf("the switch would refuse %+v", f)
			}
		}
		for _, p := range rapid.SliceOfN(packettest.Packets, 10, 10).Draw(t, "packets") {
			for _, h := range plan.Switch.Rack.Hosts {
				got, last := follow(l.flows, frameOf(p, h.Port))
				want := lanesOf(plan, h, p)
				isWrong := slices.ContainsFunc(got, func(id lane.ID) bool { return !slices.Contains(want, id) })
				isSilent := len(got) < len(want) && len(l.warnings) == 0
				if isWrong || isSilent || last.Output != openflow.PortNormal {
					t.Fatalf("%+v from %s is charged to %+v and ends at %+v, want %+v", p, h.Name, got, last, want)
				}
			}
		}
	})
}

func TestWhatASwitchCannotClassifyIsLeftToAnAgent(t *testing.T) {
	p := packettest.Load(t, []packettest.Service{{Name: "web", Match: []map[string]string{{"port": "80"}}}})
	plan := Plan{Policy: p, Switch: p.Topology.Switches[0], Unshaped: map[string]bool{"b": true}}
	far4, far6 := netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::1")
	for what, f := range map[string]frame{
		"two VLAN tags":         {ethType: 0x8100},
		"an IPv4 fragment":      frameOf(packettest.Packet{Source: far4, Destination: far4, Protocol: protocolUDP}, 0),
		"a later IPv6 fragment": frameOf(packettest.Packet{Source: far6, Destination: far6, Protocol: protocolFragment}, 0),
	} {
		for _, can := range []abilities{staged, flat} {
			for port, want := range map[uint32][]lane.ID{1: nil, 2: {{Host: "b", Service: "default"}}} {
				f.inPort = port
				if got, _ := follow(layoutOf(plan, can).flows, f); !slices.Equal(got, want) {
					t.Errorf("with %+v, %s at port %d is charged to %v", can, what, port, got)
				}
			}
		}
	}
}

func TestALaterIPv6FragmentIsNotChargedByItsProtocol(t *testing.T) {
	p := packettest.Load(t, []packettest.Service{{Name: "udp", Match: []map[string]string{{"protocol": "udp"}}}})
	far := netip.MustParseAddr("2001:db8::1")
	fragment := frameOf(packettest.Packet{Source: far, Destination: far, Protocol: protocolFragment}, 1)
	if got, _ := follow(layoutOf(Plan{Policy: p, Switch: p.Topology.Switches[0]}, staged).flows, fragment); got != nil {
		t.Errorf("it is charged to %v", got)
	}
}

func TestAnotherPipelineGetsPacketsWithNoMetadata(t *testing.T) {
	plan := planWith(t, 50e6)
	for table, isStaged := range map[uint8]bool{3: false, 4: true} {
		plan.Policy.Topology.Forwarding.Table = table
		l := layoutOf(plan, staged)
		for _, f := range l.flows {
			leavesMetadata := f.Table > hostTable && f.Goto == table && f.WriteMetadata != openflow.Metadata{Mask: openflow.AllBits}
			if f.Table >= table || l.isStaged != isStaged || isStaged && leavesMetadata {
				t.Fatalf("with table:%d it has %+v", table, f)
			}
		}
	}
}

func TestTheStagedLayoutKeepsOutOfOthersTables(t *testing.T) {
	theirs := []openflow.FlowStats{{Flow: openflow.Flow{FlowKey: openflow.FlowKey{Table: 1, Priority: 9}}}}
	table := reconnect(NewTable(1000, roomFor(1000)), theirs)
	table.Reconcile(start, planWith(t, 0))
	if tables := table.InUse(); slices.Max(tables) >= 3 {
		t.Errorf("it uses the tables %v", tables)
	}
}

// largeRack has 40 hosts and 10 services of one port each, with two spines and another rack.
func largeRack(t *testing.T) (tor, spine Plan) { return largeRackWith(t, "{port: 5000}") }

// largeRackWith gives the first service another match.
func largeRackWith(t *testing.T, match string) (tor, spine Plan) {
	var hosts, services strings.Builder
	for i := 1; i <= 40; i++ {
		fmt.Fprintf(&hosts, "{name: h%d, port: %[1]d, rate: 10G, addresses: 10.0.1.%[1]d},", i)
	}
	fmt.Fprintf(&services, "{name: s0, match: %s},", match)
	for i := 1; i < 10; i++ {
		fmt.Fprintf(&services, "{name: s%d, match: {port: %d}},", i, 5000+i)
	}
	p, _, err := policy.Check(document.File{Data: fmt.Appendf(nil, `
{kind: topology, version: 1, switches: [{name: a, dpid: 1}, {name: b, dpid: 2}, {name: x, dpid: 3}, {name: y, dpid: 4}],
 links: [{from: "a:51", to: "x:1"}, {from: "a:52", to: "y:1"}, {from: "b:51", to: "x:2"}, {from: "b:52", to: "y:2"}],
 racks: [{name: r1, switch: a, hosts: [%s]}, {name: r2, switch: b, hosts: {name: far, port: 1, rate: 10G, addresses: 10.0.2.1}}]}
---
{kind: policy, version: 1, services: [%s]}`, &hosts, &services)})
	if err != nil {
		t.Fatal(err)
	}
	rack, routes := p.Topology.Racks[0], route.Compute(p.Topology, func(*topology.Link) bool { return true })
	tor = Plan{Policy: p, Switch: rack.Switch, Routes: routes[rack.Switch], Unshaped: map[string]bool{}, ControlPort: 7654}
	for _, h := range rack.Hosts {
		tor.Unshaped[h.Name] = true
	}
	spine = tor
	spine.Switch = p.Topology.Switches[3]
	spine.Routes = routes[spine.Switch]
	spine.Receivers = rack.Hosts
	spine.UnmanagedSenders = rack.Prefixes()
	return tor, spine
}

func TestRulesAreNotMultipliedByHosts(t *testing.T) {
	tor, spine := largeRack(t)
	torFlows, _ := Needs(tor)
	spineFlows, _ := Needs(spine)
	t.Logf("the rack's switch needs %d flows, and a spine %d", torFlows, spineFlows)
	if torFlows >= 2000 || spineFlows >= 1000 {
		t.Fail()
	}
}

func TestRoomGoesToLimitsFirstAndWhatIsLeftOutIsNamed(t *testing.T) {
	plan, _ := largeRack(t)
	limited := lane.ID{Host: "h40", Service: "s9"}
	plan.Limits = map[lane.ID]units.Rate{limited: 5e6}
	table := reconnect(NewTable(1000, roomFor(100)), nil)
	c := table.Reconcile(start, plan)
	const want = "table 3 has room for 100 of the 923 flows that Parley needs, so it does not count or meter s9 tx at h5, default tx at h5, s0 tx at h5 within the rack, "
	if meterFor(table, Slot{limited, true}).Rate != 5000 || len(c.Warnings) != 1 || !strings.HasPrefix(c.Warnings[0], want) {
		t.Errorf("the warnings are %q", c.Warnings)
	}

	// A new limit takes the place of a flow that only counts, which has to go first.
	plan.Limits = map[lane.ID]units.Rate{limited: 5e6, {Host: "h39", Service: "s9"}: 5e6}
	if c := table.Reconcile(start, plan); len(c.MakeRoom) != 1 || len(c.Flows) != 1 {
		t.Errorf("%d flows make room for %d", len(c.MakeRoom), len(c.Flows))
	}
}

func TestUDPBetweenTwoHostsMeetsEveryOrderOfTheUplinks(t *testing.T) {
	plan, _ := largeRack(t)
	flows := layoutOf(plan, staged).flows
	orders := map[string]int{}
	for port := range uint16(40) {
		p := packettest.Packet{Source: netip.MustParseAddr("10.0.1.1"), Destination: netip.MustParseAddr("10.0.2.1"), Protocol: protocolUDP, SourcePort: 40000 + port, DestinationPort: 53}
		_, last := follow(flows, frameOf(p, 1))
		orders[portsKey(last.ports)]++
	}
	if got := fmt.Sprint(orders); got != "map[[51 52]:20 [52 51]:20]" {
		t.Error(got)
	}
}

func TestASwitchInALoopDoesNotFloodWhatItCannotRoute(t *testing.T) {
	_, spine := largeRack(t)
	l := layoutOf(spine, staged)
	l.fitFlows([Tables]int{100, 100, 100, 1000, 5})
	floods := slices.ContainsFunc(l.flows, func(f wantedFlow) bool { return f.Output == openflow.PortAll })
	if floods || len(l.warnings) != 1 || !strings.Contains(l.warnings[0], "has no route") {
		t.Errorf("it floods: %v; the warnings are %q", floods, l.warnings)
	}
}

func TestAPlainSwitchGetsNoMaskOnASolicitationsTarget(t *testing.T) {
	plan := planWith(t, 0)
	prefixes := []netip.Prefix{netip.MustParsePrefix("fd00::4/126"), netip.MustParsePrefix("fd01::/64")}
	plan.Routes = &route.Table{Routes: []route.Route{{Prefixes: prefixes, Ports: []uint32{1}}}}
	var targets []netip.Prefix
	for _, f := range layoutOf(plan, abilities{}).flows {
		if f.Match.Target.IsValid() {
			targets = append(targets, f.Match.Target)
		}
	}
	if got := fmt.Sprint(targets); got != "[fd00::4/128 fd00::5/128 fd00::6/128 fd00::7/128]" {
		t.Error(got)
	}
}

func TestTablesThatShareTheirRoomStillHoldALimit(t *testing.T) {
	const pool = 600
	plan, _ := largeRack(t)
	limited := lane.ID{Host: "h40", Service: "s9"}
	plan.Limits = map[lane.ID]units.Rate{limited: 5e6}
	l := layoutOf(plan, staged)
	slices.SortStableFunc(l.flows, func(a, b wantedFlow) int { return writeOrder(&a, &b) })
	p := packettest.Packet{Source: netip.MustParseAddr("10.0.1.40"), Destination: netip.MustParseAddr("10.0.2.1"), Protocol: protocolTCP, SourcePort: 1, DestinationPort: 5009}
	if got, last := follow(l.flows[:pool], frameOf(p, 40)); !slices.Equal(got, []lane.ID{limited}) || len(last.ports) != 2 {
		t.Errorf("it is charged to %v, and ends at %+v", got, last)
	}
}

func TestGroupsSettleOnASwitchThatSortsTheirPorts(t *testing.T) {
	plan, _ := largeRack(t)
	table := reconnect(NewTable(10_000, roomFor(10_000)), nil)
	table.Reconcile(start, plan)
	var reported []openflow.Group
	for _, g := range table.groups {
		reported = append(reported, openflow.Group{ID: g.ID, Ports: sortedPorts(g.Ports)})
	}
	table.Load(start, flowsOf(table), slices.Collect(maps.Values(table.meters.have)), reported, nil)
	if c := table.Reconcile(start, plan); len(c.Groups) > 0 || count(c) != [3]int{} {
		t.Errorf("%d groups are added, beside %v other changes", len(c.Groups), count(c))
	}
}
