package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/internal/testkit/packettest"
	"github.com/parley-sdn/parley/units"
)

// These tests have rules for what only a host can see. Their rates are low enough for an emulated machine.

func udp(from, to string, port uint16, rate units.Rate) traffic.Flow {
	return traffic.Flow{From: from, To: to, Port: port, UDP: rate}
}

func TestWorkloadsKeepToTheirCapsBothWaysFromTheFirstSecond(t *testing.T) {
	r := upWithWorld(t, pair("100Mbit"), `{name: job, match: {cgroup: `+testCgroup+`/jobs}, machine: {max: 1.5Mbit}},
	  {name: sink, match: {cgroup: `+testCgroup+`/sink}, machine: {max: 600kbit}},
	  {name: backup, match: {user: [nobody, 4242]}, machine: {max: 800kbit}},
	  {name: marked, match: {mark: 0x10}, machine: {max: 1Mbit}},
	  {name: downloads, match: {peer: outside, local_port: 80}, machine: {max: 500kbit}}`)
	r.run("a", `nft 'add table inet m; add chain inet m out { type filter hook output priority 0; }; add rule inet m out tcp sport 5005 meta mark set 0x10'`)
	ts := r.with(map[string]tenant{
		"job": {host: "a", cgroup: "/jobs/new/1"}, "sink": {host: "a", cgroup: "/sink"}, "other": {host: "a", cgroup: "/jobs-not"},
		"nobody": {host: "a", uid: 65534}, "4242": {host: "a", uid: 4242},
	})
	const kbit = units.Kbit
	w := want{
		ts.open(cubic("job", "outside", 5000)):          1500 * kbit,
		ts.open(cubic("outside", "job", 5001)):          1500 * kbit,
		ts.open(udp("outside", "sink", 5002, 2*mbit)):   600 * kbit, // it never sends a packet
		ts.open(udp("nobody", "outside", 5003, 2*mbit)): 800 * kbit,
		ts.open(udp("b", "4242", 5004, 2*mbit)):         800 * kbit,
		ts.open(cubic("outside", "a", 5005)):            mbit,
		ts.open(udp("other", "outside", 5006, 2*mbit)):  2 * mbit,
		ts.open(udp("outside", "other", 80, 2*mbit)):    500 * kbit,
	}
	started := time.Now()
	for probe := range w {
		must(t, probe.Send(true))
	}
	time.Sleep(time.Second)
	for probe, rate := range w {
		if got := probe.Received().Per(time.Since(started)); got > 2*rate {
			t.Errorf("port %d got %v at first, under a cap of %v", probe.Port, got, rate)
		}
	}
	r.expect(w)
	r.expectWarnings()
}

func TestRulesSeeThroughNAT(t *testing.T) {
	r := upWithWorld(t, pair("100Mbit"), `{name: guest, match: {address: 192.168.50.2}, machine: {max: 3Mbit}},
	  {name: published, match: {address: 192.168.50.3, local_port: 5002}, machine: {max: 500kbit}},
	  {name: redirected, match: {local_port: 5003}, machine: {max: 2Mbit}},
	  {name: container, match: {cgroup: `+testCgroup+`/container}, machine: {max: 1Mbit}}`)
	ts := r.with(map[string]tenant{
		"guest": r.addGuest("a", "", "192.168.50.2"), "server": r.addGuest("a", "", "192.168.50.3"), "container": r.addGuest("a", "/container", "192.168.50.4"),
	})
	host := r.Addresses("a")[0].String()
	r.addNAT("a", "postrouting", "ip saddr 192.168.50.0/24 masquerade")
	r.addNAT("a", "prerouting", "meta l4proto { tcp, udp } dnat ip addr . port to th dport map { 6001 : 192.168.50.2 . 5001, 6002 : 192.168.50.3 . 5002, 6003 : "+host+" . 5003 }")
	// A probe sends to the address that its receiver listens on, so the sender's host turns that into the published one.
	r.addNAT("outside", "output", "meta l4proto { tcp, udp } dnat ip addr . port to th dport map { 5001 : "+host+" . 6001, 5002 : "+host+" . 6002, 5003 : "+host+" . 6003 }")

	w := want{
		ts.send(cubic("guest", "outside", 5000)):           3 * mbit,
		ts.send(cubic("outside", "guest", 5001)):           3 * mbit,
		ts.send(udp("outside", "server", 5002, mbit)):      mbit / 2, // a faster one is sent in batches, whose checksums the sender's NAT breaks
		ts.send(cubic("outside", "a", 5003)):               2 * mbit,
		ts.send(udp("server", "outside", 5004, 2*mbit)):    2 * mbit,
		ts.send(udp("container", "outside", 5005, 2*mbit)): mbit,
	}
	r.expect(w)

	// The caps outlive the agent, for new flows too, and cleaning leaves nothing on the bridge.
	must(t, r.StopAgent("a", syscall.SIGKILL))
	for probe := range w {
		must(t, probe.Send(false))
	}
	r.expect(want{ts.send(cubic("guest", "outside", 5010)): 3 * mbit})
	r.run("a", binary(t)+" agent --clean")
	if left := r.programsOn("a", "guests") + r.programsOn("a", "guest2"); left != 0 {
		t.Errorf("%d programs are left on the bridge and its port", left)
	}
}

func TestRulesSeeIntoVXLAN(t *testing.T) { testTunnel(t, vxlan, "port: 4789") }

// testTunnel takes a kind of device, and the rule for its own port or protocol.
func testTunnel(t *testing.T, kind, wholeTunnel string) {
	const list = `{name: sent, match: {peer_port: 5000}, machine: {tx: {max: 3Mbit}}},
	  {name: received, match: {address: 192.168.60.2, local_port: 5001}, machine: {rx: {max: 2Mbit}}}`
	r := up(t, pair("100Mbit"), list)
	r.raiseMTU("a", "b")
	r.addTunnel(kind, "a", "b")
	ts := r.with(map[string]tenant{"inside": {host: "b", address: "192.168.60.2"}})
	sent, received, free := ts.send(cubic("a", "inside", 5000)), ts.send(udp("a", "inside", 5001, 4*mbit)), ts.send(udp("a", "inside", 5002, 4*mbit))
	r.expect(want{sent: carried(3 * mbit), received: carried(2 * mbit), free: 4 * mbit})
	r.expectSlowedAtSource("a", 9*mbit)

	must(t, sent.Send(false))
	must(t, received.Send(false))
	r.apply(list + ", {name: whole, match: {" + wholeTunnel + "}, machine: {tx: {max: 1Mbit}}}")
	r.expect(want{free: carried(mbit)})
}

// carried returns about what is left of a rate inside a tunnel.
func carried(onTheWire units.Rate) units.Rate { return onTheWire.Scale(0.975) }

// expectSlowedAtSource checks that a host's interface sends about a rate, so that no receiver has to drop the rest.
func (r rig) expectSlowedAtSource(host string, rate units.Rate) {
	r.Helper()
	labtest.Eventually(r, func() error {
		before, start := r.counter(host, "tx_bytes"), time.Now()
		time.Sleep(time.Second / 2)
		if got := (r.counter(host, "tx_bytes") - before).Per(time.Since(start)); got > rate.Scale(1.1) {
			return fmt.Errorf("%s sends %v, want %v", host, got, rate)
		}
		return nil
	})
}

// programsOn counts those on the ingress of a device, in tcx or on clsact.
func (r rig) programsOn(host, device string) (count int) {
	must(r, r.Do(host, func() error {
		own, err := net.InterfaceByName(device)
		if err != nil {
			return err
		}
		if found, err := link.QueryPrograms(link.QueryOptions{Target: own.Index, Attach: ebpf.AttachTCXIngress}); err == nil {
			count = len(found.Programs)
		}
		return nil
	}))
	return count + strings.Count(r.run(host, "tc filter show dev "+device+" ingress"), "direct-action")
}

func TestAWorkloadCannotChooseItsServiceByWhatItSends(t *testing.T) {
	r := up(t, pair("100Mbit"), `{name: vip, match: [{peer_port: 5000}, {cgroup: `+testCgroup+`/vip}, {mark: 0x10}]}, {name: default, machine: {tx: {max: 1Mbit}}}`)
	r.addTunnel(vxlan, "a", "b")
	r.addNAT("a", "postrouting", "ip saddr 192.168.50.0/24 masquerade")
	ts := r.with(map[string]tenant{"process": {host: "a", cgroup: "/tenant/vip"}, "guest": r.addGuest("a", "/tenant", "192.168.50.2")})

	// Each sends what looks like the host's tunnel, with a packet of the free service inside. The guest marks it too.
	inside := packettest.Packet{Source: netip.MustParseAddr("192.168.60.1"), Destination: netip.MustParseAddr("192.168.60.9"), Protocol: syscall.IPPROTO_UDP, SourcePort: 1, DestinationPort: 5000}
	datagram := slices.Concat([]byte{8, 0, 0, 0, 0, 0, 7, 0}, inside.Frames(packettest.Dress{})[0], make([]byte, 1200))
	for name, mark := range map[string]int{"process": 0, "guest": 0x10} {
		dialer := net.Dialer{Control: func(_, _ string, c syscall.RawConn) error {
			return c.Control(func(fd uintptr) { must(t, syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_MARK, mark)) })
		}}
		var conn net.Conn
		must(t, ts.Do(name, func() (err error) {
			conn, err = dialer.Dial("udp", netip.AddrPortFrom(r.Addresses("b")[0], 4789).String())
			return err
		}))
		before, start := r.counter("a", "tx_bytes"), time.Now()
		for time.Since(start) < time.Second {
			_, _ = conn.Write(datagram) // a full queue refuses it
			time.Sleep(time.Millisecond)
		}
		must(t, conn.Close())
		if got := (r.counter("a", "tx_bytes") - before).Per(time.Since(start)); got < mbit/2 || got > 3*mbit/2 {
			t.Errorf("the %s sent %v under a cap of 1Mbit", name, got)
		}
	}
}

func TestAGuestCannotChooseItsServiceByItsOwnMarksOrFilters(t *testing.T) {
	r := upWithWorld(t, pair("100Mbit"), `{name: vip, match: {mark: 0x10}}, {name: tenant, match: {cgroup: `+testCgroup+`/tenant}, machine: {max: 1Mbit}}`)
	guest := r.addGuest("a", "/tenant", "192.168.50.2")
	r.run("outside", "ip route add 192.168.50.0/24 via "+r.Addresses("a")[0].String()+" dev eth0 onlink")
	// A filter's class becomes the packet's tc_index, which the programs use for their stamps.
	labtest.Run(t, "ip", "netns", "exec", guest.namespace, "sh", "-ec", `
		nft 'add table ip m; add chain ip m in { type filter hook input priority 0; }; add rule ip m in meta mark set 0x10'
		tc qdisc add dev eth0 clsact; tc filter add dev eth0 egress bpf bytecode '1,6 0 0 4294967295' classid 1:8000`)
	ts := r.with(map[string]tenant{"guest": guest})
	r.expect(want{ts.send(udp("guest", "outside", 5000, 3*mbit)): mbit, ts.send(udp("outside", "guest", 5001, 3*mbit)): mbit})
}

func TestDrillAContainerKeepsItsFloorBesideAFlood(t *testing.T) {
	const list = `{name: db, match: {cgroup: ` + testCgroup + `/db}, machine: {floor: 24Mbit}}, {name: batch, match: {cgroup: ` + testCgroup + `/batch}}`
	const site = `{kind: topology, version: 1, racks: [{name: r, hosts: [{name: a, rate: 40Mbit, addresses: [10.0.0.1]},
	  {name: b, rate: 40Mbit, addresses: [10.0.0.2]}, {name: c, rate: 100Mbit, addresses: [10.0.0.3]}]}]}`
	for _, way := range []string{"behind NAT", "inside VXLAN"} {
		t.Run(way, func(t *testing.T) {
			r := up(t, site, list)
			byName, scale := map[string]tenant{}, 1.0
			for i, host := range []string{"a", "b", "c"} {
				byName["db on "+host] = r.addGuest(host, "/db", fmt.Sprintf("192.168.%d.2", i+1))
				byName["batch on "+host] = r.addGuest(host, "/batch", fmt.Sprintf("192.168.%d.3", i+1))
			}
			if way == "behind NAT" {
				r.publishGuests("a", "b", "c")
			} else {
				r.joinGuestsByVXLAN("a", "b", "c")
				scale = 1514.0 / 1564
			}
			ts := r.with(byName)
			db := ts.send(cubic("db on a", "db on b", 5002))

			// The first flood meets it at its sender, and the second at its receiver.
			for _, flood := range []traffic.Flow{udp("batch on a", "batch on c", 5003, 60*mbit), udp("batch on c", "batch on b", 5003, 60*mbit)} {
				batch := ts.send(flood)
				r.expect(want{db: (24 * mbit).Scale(scale), batch: (12 * mbit).Scale(scale)})
				r.expectSlowedAtSource("c", 13*mbit)
				batch.Close()
			}
			r.expectWarnings()
		})
	}
}

// publishGuests hides the guests 192.168.N.2 and .3 of the Nth host behind its address, at the ports 5002 and 5003.
func (r rig) publishGuests(hosts ...string) {
	for i, host := range hosts {
		r.addNAT(host, "postrouting", "oif eth0 masquerade")
		r.addNAT(host, "prerouting", fmt.Sprintf("iif eth0 meta l4proto { tcp, udp } dnat to th dport map { 5002 : 192.168.%d.2, 5003 : 192.168.%[1]d.3 }", i+1))
		for j, other := range hosts {
			r.addNAT(host, "prerouting", fmt.Sprintf("iif guests ip daddr 192.168.%d.0/24 dnat to %v", j+1, r.Addresses(other)[0]))
		}
	}
}

// joinGuestsByVXLAN routes between the guests 192.168.N.0/24 of each Nth host, as an overlay network does.
func (r rig) joinGuestsByVXLAN(hosts ...string) {
	r.raiseMTU(hosts...)
	for i, host := range hosts {
		script := fmt.Sprintf("ip link add tunnel mtu 1500 up type %s; ip address add 192.168.60.%d/24 dev tunnel", vxlan, i+1)
		for j, other := range hosts {
			if j != i {
				script += fmt.Sprintf("; bridge fdb append 00:00:00:00:00:00 dev tunnel dst %v; ip route add 192.168.%d.0/24 via 192.168.60.%[2]d", r.Addresses(other)[0], j+1)
			}
		}
		r.run(host, script)
	}
}
