package e2e

// These tests are of switches that are small, plain, or left with their defaults.

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/experiment/layout"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/lab"
	"github.com/parley-sdn/parley/units"
)

func tenServices() (list string) {
	for i := range 10 {
		list += fmt.Sprintf("{name: s%d, match: [{port: %d}]},", i, 6000+i)
	}
	return list
}

// withFortyHosts returns a site of two racks and two spines in which the first rack has 39 hosts more than a lab of it has.
func withFortyHosts() (small, large string) {
	small = regexp.MustCompile(`, "fd00:[^"]*"`).ReplaceAllString(layout.LeafSpine(2, 1, 2, "100Mbit"), "")
	more := ""
	for i := 2; i <= 40; i++ {
		more += fmt.Sprintf(",{name: h1-%d, port: %[1]d, rate: 300Mbit, addresses: [10.0.1.%[1]d]}", i)
	}
	return small, strings.Replace(small, "[10.0.1.1]}", "[10.0.1.1]}"+more, 1)
}

func (r rig) flowCount(bridge string) int {
	return r.number(lab.Switches, "ovs-ofctl -O OpenFlow13 dump-flows --no-stats "+bridge+" | grep -c cookie")
}

func TestDrillALargeRackOnRoomyAndOnSmallSwitches(t *testing.T) {
	small, large := withFortyHosts()
	r := up(t, small, tenServices(), "h1-1")
	grow := func() { must(t, r.Apply(t.Context(), document.File{Name: "large", Data: []byte(large)})) }
	grow()

	file := filepath.Join(t.TempDir(), "site.yaml")
	must(t, os.WriteFile(file, []byte(large+"\n---\n"+string(services(tenServices()).Data)), 0o644))
	told := labtest.Run(t, binary(t), "check", "-f", file)
	labtest.Eventually(t, func() error {
		// A lab's agents use no TCP port, so their traffic takes 4 flows less on a rack's switch, and 2 on a spine.
		tor, spine := r.flowCount("tor1")+4, r.flowCount("spine2")+2
		if tor >= 2000 || spine >= 1000 || !containsAll(told, fmt.Sprintf("%d flows", tor), fmt.Sprintf("%d flows", spine)) {
			return fmt.Errorf("the rack's switch has %d flows and a spine %d, and check told\n%s", tor, spine, told)
		}
		t.Logf("the rack's switch has %d flows, and a spine %d", tor, spine)
		return nil
	})

	// The limit comes unannounced, and the rack then grows beyond it while pings pass.
	must(t, r.Apply(t.Context(), document.File{Name: "small", Data: []byte(small)}))
	labtest.Eventually(t, func() error {
		if flows := r.flowCount("spine1"); flows > 100 {
			return fmt.Errorf("%d flows", flows)
		}
		return nil
	})
	r.run(lab.Switches, `for bridge in $(ovs-vsctl list-br); do for table in 0 1 2 3 4 5; do
		echo "-- --id=@$bridge$table create flow_table flow_limit=100 overflow_policy=refuse -- set bridge $bridge flow_tables:$table=@$bridge$table"
	done; done | xargs ovs-vsctl`)
	var pings strings.Builder
	ping := r.Command(t.Context(), "h1-1", "ping", "-q", "-c", "400", "-i", "0.01", "10.0.2.1")
	ping.Stdout = &pings
	must(t, ping.Start())
	grow()
	r.apply(tenServices() + "{name: capped, match: [{port: 5202}], rack: {max: 10Mbit}}")
	awaitWarning(t, r.Client(), 20*time.Second, "switch_trouble switch tor1", "table 3 has room for 100 of", "does not count or meter", "at h1-")
	if err := ping.Wait(); err != nil || !strings.Contains(pings.String(), "400 received") {
		t.Errorf("%v: %s", err, &pings)
	}
	r.expect(want{r.send(traffic.Flow{From: "h1-1", To: "h2-1", Port: 5202, UDP: 40 * mbit}): 10 * mbit})
}

// The switch is Open vSwitch behind a relay that takes from it what OpenFlow 1.3 does not promise.
func TestDrillAPlainSwitchEnforcesAPortRange(t *testing.T) {
	const ranges = "{name: a, match: [{port: 5190-5201}]}, {name: b, match: [{port: 5202-5230}], rack: {max: 30Mbit}}, {name: default, rack: {max: 1Mbit}}"
	for name, tellsFeatures := range map[string]bool{"it tells what its tables can do": true, "it does not": false} {
		t.Run(name, func(t *testing.T) {
			r := upWith(t, lab.Config{Agentless: []string{"h11", "h12", "h21"}, Plain: true}, uplink, ranges)
			r.relayAsPlainSwitches(tellsFeatures)
			must(t, r.Start(t.Context()))
			r.expect(want{r.send(traffic.Flow{From: "h11", To: "h21", Port: 5195, UDP: 40 * mbit}): 40 * mbit, r.send(flood): 30 * mbit})
			r.expectWarnings("no_agent host h11", "no_agent host h12", "no_agent host h21")
			labtest.Eventually(t, func() error {
				if told := labtest.Run(t, binary(t), "allocations", "--server", r.Client().Server, "--host", "h11"); !regexp.MustCompile(`h11 +a +tx`).MatchString(told) {
					return fmt.Errorf("meters that cannot count make the flow look idle:\n%s", told)
				}
				return nil
			})
		})
	}
}

// awaitCapacity waits until the first rack has a capacity, and returns how long that took.
func (r rig) awaitCapacity(capacity units.Rate) time.Duration {
	r.Helper()
	start := time.Now()
	labtest.Eventually(r, func() error {
		status, err := r.Client().Status(r.Context())
		if err == nil && *status.Racks[0].Capacity != capacity {
			err = fmt.Errorf("the capacity is %v, want %v", status.Racks[0].Capacity, capacity)
		}
		return err
	})
	return time.Since(start)
}

func TestDrillUDPSpreadsAndLeavesALinkThatBFDFindsDead(t *testing.T) {
	r := up(t, layout.LeafSpine(2, 1, 2, "50Mbit"), "")
	r.run(lab.Switches, `for end in tor2+51 spine1+2; do ovs-vsctl set interface $end bfd:enable=true bfd:min_rx=200 bfd:min_tx=200; done
		for end in tor1+51 spine1+1; do ovs-vsctl set interface $end bfd:enable=true bfd:min_rx=200 bfd:min_tx=200; done
		for end in tor2+51 spine1+2 tor1+51 spine1+1; do ovs-vsctl --timeout=20 wait-until interface $end bfd_status:state=up; done`)
	r.awaitCapacity(90 * mbit)
	var flows []*traffic.Probe
	for port := range uint16(24) {
		flows = append(flows, r.send(traffic.Flow{From: "h1-1", To: "h2-1", Port: 5000 + port, UDP: mbit}))
	}
	packetsAt := func(end string) int {
		return r.number(lab.Switches, "cat /sys/class/net/"+end+"/statistics/tx_packets")
	}
	first, second := packetsAt("tor1+51"), packetsAt("tor1+52")
	time.Sleep(time.Second)
	first, second = packetsAt("tor1+51")-first, packetsAt("tor1+52")-second
	if min(first, second) < (first+second)/10 {
		t.Errorf("the uplinks carried %d and %d packets", first, second)
	}

	// The far link keeps its carrier and loses every packet. The sender's own switch sees nothing of that.
	r.run(lab.Switches, `for end in tor2+51 spine1+2; do tc qdisc replace dev $end root pfifo limit 0; done
		ovs-vsctl --timeout=20 wait-until interface spine1+2 bfd_status:forwarding=false`)
	time.Sleep(time.Second)
	lap := traffic.Watch(flows...)
	time.Sleep(time.Second)
	if total := traffic.Sum(lap()); total < 22*mbit {
		t.Errorf("a second after the verdict, %v of 24Mbit arrive", total)
	}
	status, err := r.Client().Status(t.Context())
	must(t, err)
	if capacity := *status.Racks[1].Capacity; capacity != 45*mbit {
		t.Errorf("the rack's capacity is %v", capacity)
	}
}

func TestDrillALinkThatSpanningTreeBlocksIsNoCapacity(t *testing.T) {
	r := up(t, strings.Replace(uplink, "links:", "links:\n  - {from: \"tor1:52\", to: \"tor2:52\", rate: 100Mbit}", 1), floor60)
	tcp, udp := r.send(oneTCP), r.send(flood)
	t.Logf("found after %v", r.awaitCapacity(90*mbit))
	r.expect(want{tcp: 60 * mbit, udp: 30 * mbit})
}

func TestOutsideTrafficGoesToTheGatewayAlone(t *testing.T) {
	r := up(t, strings.Replace(layout.LeafSpine(2, 2, 2, "100Mbit"), "name: h2-1,", "name: h2-1, gateway: true,", 1), "")
	r.run("h2-1", "ip address add 192.0.2.1/32 dev lo; ip address add 2001:db8::1/128 dev lo")
	r.run("h1-1", "ip route add 192.0.2.1 via 10.0.2.1 dev eth0 onlink; ip route add 2001:db8::1 via fd00::2:1 dev eth0 onlink")
	bystanders := func() units.Size { return r.counter("h1-2", "rx_bytes") + r.counter("h2-2", "rx_bytes") }
	before := bystanders()
	r.run("h1-1", "for address in 192.0.2.1 2001:db8::1; do ping -q -c 100 -i 0.002 -s 1400 -w 10 $address; done")
	if got := bystanders() - before; got > 20*units.KB {
		t.Errorf("the other hosts received %v", got)
	}
	before = bystanders()
	r.run("h1-1", "ping -q -b -I eth0 -c 50 -i 0.002 -s 1400 -W 0.1 255.255.255.255 || true")
	if got := bystanders() - before; got < 140*units.KB || got > 170*units.KB {
		t.Errorf("of 72kB of broadcasts, two hosts received %v", got)
	}
}

// sendsWhatSwitchesCannotRead sends 10Mbit to port 5201 of h21, in fragments or in frames with two VLAN tags.
const sendsWhatSwitchesCannotRead = `
import socket, struct, sys, time
if sys.argv[1] == "fragments":
    s, size = socket.socket(socket.AF_INET, socket.SOCK_DGRAM), 4000
    data, to = bytes(size), ("10.0.2.1", 5201)
else:
    s, size = socket.socket(socket.AF_PACKET, socket.SOCK_RAW), 1250
    ip = struct.pack("!BBHIBBH8B", 0x45, 0, 1228, 0, 64, 17, 0, 10, 0, 1, 1, 10, 0, 2, 1)
    data = bytes.fromhex("020000000009 020000000008 88a80064 81000065 0800") + ip + struct.pack("!4H", 9, 5201, 1208, 0) + bytes(1200)
    to = ("eth0", 0x88A8)
s.setblocking(False)
start, sent = time.time(), 0
while True:
    sent += size
    time.sleep(max(0, start + sent * 8 / 10e6 - time.time()))
    try:
        s.sendto(data, to)
    except OSError:
        pass
`

func TestDrillAHostIsNotBlamedForWhatItsSwitchCannotSee(t *testing.T) {
	r := up(t, uplink, "{name: a, match: [{peer_port: 5201}]}, {name: default, machine: {tx: {max: 1Mbit}}}")
	for _, kind := range []string{"fragments", "tags"} {
		r.background(r.Command(t.Context(), "h11", "/usr/bin/python3", "-c", sendsWhatSwitchesCannotRead, kind))
	}
	time.Sleep(time.Second)
	start, before := time.Now(), r.counter("h21", "rx_bytes")
	time.Sleep(5 * time.Second) // it takes 2 s to blame a host
	if rate := (r.counter("h21", "rx_bytes") - before).Per(time.Since(start)); rate < 18*mbit {
		t.Errorf("%v of 20Mbit arrive", rate)
	}
	status, err := r.Client().Status(t.Context())
	must(t, err)
	if len(status.Warnings) > 0 {
		t.Error(status.Warnings)
	}
}

// meteredFlows returns a service with a cap for each rate, and a TCP flow from h11 to the first of its two ports.
func meteredFlows(rates ...units.Rate) (list string, flows []traffic.Flow) {
	for i, rate := range rates {
		list += fmt.Sprintf("{name: s%d, match: [{port: %d-%d}], rack: {tx: {max: %v}}},", i, 6000+2*i, 6001+2*i, rate)
		flows = append(flows, traffic.Flow{From: "h11", To: "h21", Port: uint16(6000 + 2*i), TCP: 1, Congestion: "cubic"})
	}
	return list, flows
}

// expectMetersFilled measures each flow over some seconds. A flow that waits for a timeout then leaves a full bucket, so it may try again.
func expectMetersFilled(t testing.TB, rates []units.Rate, probes []*traffic.Probe) {
	t.Helper()
	const window, tries = 6 * time.Second, 3
	time.Sleep(2 * time.Second)
	for range tries {
		lap := traffic.Watch(probes...)
		time.Sleep(window)
		areFilled := true
		for i, got := range lap() {
			t.Logf("%.2f of %v", ratio(got, rates[i]), rates[i])
			areFilled = areFilled && got >= rates[i].Scale(0.85) && got <= rates[i].Scale(1.05)+(160*units.KB).Per(window)
		}
		if areFilled {
			return
		}
	}
	t.Error("a flow did not get its meter's rate")
}

func TestDrillOneTCPFlowFillsAMeter(t *testing.T) {
	rates := []units.Rate{mbit, 5 * mbit, 20 * mbit}
	list, flows := meteredFlows(rates...)
	r := up(t, uplink, list, "h11", "h21")
	for round, mtu := range []int{1500, 9000} {
		r.run(lab.Switches, fmt.Sprintf("for device in $(ls /sys/class/net | grep '[+_]'); do ip link set $device mtu %d; done", mtu))
		for _, host := range []string{"h11", "h21"} {
			r.run(host, fmt.Sprintf("ip link set eth0 mtu %d", mtu))
		}
		r.run("h11", fmt.Sprintf("ping -c 1 -w 10 -M do -s %d 10.0.2.1", mtu-100))
		var probes []*traffic.Probe
		for _, f := range flows {
			f.Port += uint16(round)
			probes = append(probes, r.send(f))
		}
		expectMetersFilled(t, rates, probes)
		r.stop(probes...)
	}
}

// learningSwitch is an os-ken application in table 10. Like Faucet, it deletes all flows and meters when a switch connects.
const learningSwitch = `
from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls

class LearningSwitch(OSKenApp):
    OFP_VERSIONS = [4]
    ports = {}

    def add(self, switch, priority, port, **match):
        parser, protocol = switch.ofproto_parser, switch.ofproto
        output = parser.OFPInstructionActions(protocol.OFPIT_APPLY_ACTIONS, [parser.OFPActionOutput(port, protocol.OFPCML_NO_BUFFER)])
        switch.send_msg(parser.OFPFlowMod(switch, table_id=10, priority=priority, match=parser.OFPMatch(metadata=0, **match), instructions=[output]))

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def connected(self, event):
        switch = event.msg.datapath
        parser, protocol = switch.ofproto_parser, switch.ofproto
        switch.send_msg(parser.OFPFlowMod(switch, table_id=protocol.OFPTT_ALL, command=protocol.OFPFC_DELETE, out_port=protocol.OFPP_ANY, out_group=protocol.OFPG_ANY))
        switch.send_msg(parser.OFPMeterMod(switch, command=protocol.OFPMC_DELETE, meter_id=protocol.OFPM_ALL))
        self.add(switch, 0, protocol.OFPP_CONTROLLER)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, event):
        switch, frame, in_port = event.msg.datapath, bytes(event.msg.data), event.msg.match["in_port"]
        parser, protocol = switch.ofproto_parser, switch.ofproto
        destination, source = frame[:6].hex(":"), frame[6:12].hex(":")
        self.ports[switch.id, source] = in_port
        port = self.ports.get((switch.id, destination), protocol.OFPP_FLOOD)
        if port != protocol.OFPP_FLOOD:
            self.add(switch, 1, port, eth_src=source, eth_dst=destination)
        switch.send_msg(parser.OFPPacketOut(switch, protocol.OFP_NO_BUFFER, in_port, [parser.OFPActionOutput(port)], frame))
`

func TestDrillSharesReturnAfterAnotherControllerWipesTheSwitches(t *testing.T) {
	labtest.NeedPrograms(t, "osken-manager")
	r := up(t, strings.Replace(uplink, "forwarding: normal", "forwarding: table:10", 1), floor60, "h11", "h12")
	a, b := r.send(traffic.Flow{From: "h11", To: "h21", Port: 5201, UDP: 80 * mbit}), r.send(flood)
	r.expect(want{a: 60 * mbit, b: 30 * mbit})

	app := filepath.Join(t.TempDir(), "learning.py")
	must(t, os.WriteFile(app, []byte(learningSwitch), 0o644))
	r.background(r.Command(t.Context(), lab.Switches, "osken-manager", "--ofp-listen-host", "127.0.0.1", "--ofp-tcp-listen-port", "6633", app))
	r.run(lab.Switches, `ip link set lo up; timeout 30 sh -c 'until ss -Hltn sport = 6633 | grep -q .; do sleep 0.1; done'
		for bridge in tor1 tor2; do ovs-vsctl -- --id=@c create controller 'target="tcp:127.0.0.1:6633"' -- add bridge $bridge controller @c; done
		timeout 30 sh -c 'until ovs-ofctl -O OpenFlow13 dump-flows tor1 table=10 | grep -q CONTROLLER; do sleep 0.02; done'`)
	time.Sleep(2 * time.Second)
	lap := traffic.Watch(a, b)
	time.Sleep(time.Second)
	rates := lap()
	t.Logf("from 2 s after the wipe, they get %v", rates)
	if rates[0] < 54*mbit || rates[1] < 24*mbit || rates[1] > 36*mbit {
		t.Fail()
	}
	if flows := r.run(lab.Switches, "ovs-ofctl -O OpenFlow13 dump-flows tor1 table=10"); strings.Contains(flows, "NORMAL") || !strings.Contains(flows, "dl_dst") {
		t.Errorf("the other controller does not forward:\n%s", flows)
	}
}

// stockSwitches builds two racks and two spines out of an Open vSwitch with its defaults, with the controller on the host h1.
// It needs the function "connect", which runs the manual's commands. It gives each bridge the userspace datapath, which every kernel has.
const stockSwitches = `
	export OVS_RUNDIR=/run/tmp OVS_DBDIR=/run/tmp OVS_LOGDIR=/run/tmp
	unset http_proxy https_proxy HTTP_PROXY HTTPS_PROXY
	patiently() { for i in $(seq 300); do "$@" >/dev/null 2>&1 && return; sleep 0.1; done; "$@"; }
	ovsdb-tool create
	ovsdb-server --remote=punix:/run/tmp/db.sock --detach --pidfile
	ovs-vsctl --no-wait init
	ovs-vswitchd --detach --pidfile
	plug() { ip link set $2 up; ovs-vsctl add-port $1 $2 -- set interface $2 ofport_request=$3; }
	for bridge in tor1 tor2 spine1 spine2; do ovs-vsctl add-br $bridge -- set bridge $bridge datapath_type=netdev; done
	# The switches reach the controller at its fabric address, over a network of their own.
	for rack in 1 2; do
		ip netns add h$rack
		ip link add host$rack type veth peer name eth0 netns h$rack
		ip netns exec h$rack sh -c "ip link set lo up; ip link set eth0 up; ip address add 10.0.$rack.1/16 dev eth0; ethtool -K eth0 tx off"
		plug tor$rack host$rack 1
	done
	ip link add manage up type veth peer name manage netns h1
	ip address add 192.0.2.2/24 dev manage
	ip netns exec h1 sh -c 'ip link set manage up; ip address add 192.0.2.1/24 dev manage'
	ip route add 10.0.1.1 via 192.0.2.1
	ip netns exec h1 parley controller --data-dir /run/tmp/data --insecure --openflow 10.0.1.1:6653 2>/dev/null &
	on1() { ip netns exec h1 "$@"; }
	connect tor1 1; connect tor2 2; connect spine1 1001; connect spine2 1002
	for rack in 1 2; do for spine in 1 2; do
		ip link add up$rack$spine type veth peer name down$rack$spine
		plug tor$rack up$rack$spine 5$spine
		plug spine$spine down$rack$spine $rack
	done; done
	patiently on1 parley apply -f /run/tmp/site.yaml
	shows() { on1 parley status -o json | grep -c "$1" | grep -qx $2; }
	patiently shows '"programmed": true' 4
	patiently on1 ping -c 1 -W 1 10.0.2.1
	packets() { cat /sys/class/net/up*/statistics/tx_packets | awk '{n += $1} END {print n}'; }
	before=$(packets)
	on1 ping -c 1 -W 1 10.0.9.9 || true
	test $(($(packets) - before)) -lt 200
	shows in-band 0

	# Without the manual's setting, the switch says what is wrong.
	on1 ip link set eth0 down
	ovs-vsctl remove bridge tor1 other-config disable-in-band
	ovs-appctl bridge/reconnect tor1
	patiently shows 'disable-in-band=true' 1
`

func TestDrillOpenVSwitchWithItsDefaultsAndTheManualsCommands(t *testing.T) {
	page, err := os.ReadFile("../docs/switches.md")
	must(t, err)
	found := regexp.MustCompile("(?s)```\n(ovs-vsctl .*?)```").FindSubmatch(page)
	if found == nil {
		t.Fatal("the manual has no commands for Open vSwitch")
	}
	commands := strings.NewReplacer("tor1", "$1", "0000000000000001", "$(printf %016x $2)").Replace(string(found[1]))
	site := regexp.MustCompile(`, "fd00:[^"]*"`).ReplaceAllString(layout.LeafSpine(2, 1, 2, "100Mbit"), "")
	isolated(t, "connect() {\n"+commands+"}\necho '"+site+"' >/run/tmp/site.yaml\n"+stockSwitches)
}
