//go:build guest

package e2e

import (
	endian "encoding/binary"
	"net"
	"strings"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/units"
)

// A flood keeps the service a at its cap in these tests, so that all its packets take the detour.

const cappedA = "{" + serviceA + ", machine: {tx: {max: 4Mbit}}}"

func (r rig) setOption(conn *net.UDPConn, set func(fd int) error) {
	raw, err := conn.SyscallConn()
	must(r, err)
	must(r, raw.Control(func(fd uintptr) { must(r, set(int(fd))) }))
}

func TestGuestFQGoesOnPacing(t *testing.T) {
	r := up(t, pair("100Mbit"), cappedA, "a")
	r.run("a", "tc qdisc replace dev eth0 root handle 1: fq")
	paced := r.open(traffic.Flow{From: "a", To: "b", Port: 5000, TCP: 1})
	conn := r.dial("a", r.at("b", 5000))
	raw, err := conn.(*net.TCPConn).SyscallConn()
	must(t, err)
	must(t, raw.Control(func(fd uintptr) {
		must(t, unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_MAX_PACING_RATE, int(mbit/8)))
	}))
	go func() {
		for data := make([]byte, 1<<16); ; {
			if _, err := conn.Write(data); err != nil {
				return
			}
		}
	}()
	// Without its pacing, it would have 2 Mbit/s or more.
	expectPaced := func(when string) {
		got := rateOver(4*time.Second, paced)[0]
		t.Logf("%s, a flow that is paced at 1Mbit of payload gets %v", when, got)
		if got < 750*units.Kbit || got > 1350*units.Kbit {
			t.Fail()
		}
	}
	time.Sleep(time.Second)
	expectPaced("with no agent")
	must(t, r.StartAgent("a"))
	r.expectWarnings()
	expectPaced("with an agent")
	awaitRate(t, r.send(traffic.Flow{From: "a", To: "b", Port: 5001, UDP: 8 * mbit}), 3*mbit)
	expectPaced("through the detour")
	if root := r.run("a", "tc qdisc show dev eth0 root"); !strings.Contains(root, "fq 1:") {
		t.Errorf("the root qdisc is now %s", root)
	}

	// A departure time survives too.
	const delay = 2 * time.Second
	timed, socket := r.open(traffic.Flow{From: "a", To: "b", Port: 5002, UDP: 1}), r.udpSocket("a")
	r.setOption(socket, func(fd int) error {
		clockAndFlags := endian.NativeEndian.AppendUint64(nil, unix.CLOCK_MONOTONIC)
		return unix.SetsockoptString(fd, unix.SOL_SOCKET, unix.SO_TXTIME, string(clockAndFlags))
	})
	var now unix.Timespec
	must(t, unix.ClockGettime(unix.CLOCK_MONOTONIC, &now))
	control := make([]byte, unix.CmsgSpace(8))
	header := (*unix.Cmsghdr)(unsafe.Pointer(&control[0]))
	*header = unix.Cmsghdr{Len: uint64(unix.CmsgLen(8)), Level: unix.SOL_SOCKET, Type: unix.SCM_TXTIME}
	endian.NativeEndian.PutUint64(control[unix.CmsgLen(0):], uint64(now.Nano())+uint64(delay))
	_, _, err = socket.WriteMsgUDPAddrPort([]byte("x"), control, r.at("b", 5002))
	must(t, err)
	time.Sleep(delay / 2)
	early := timed.Received()
	time.Sleep(delay)
	if early > 0 || timed.Received() == 0 {
		t.Errorf("%v arrived before its time, and %v in all", early, timed.Received())
	}
}

// The agent shapes the VLAN device itself, whose map turns a packet's priority into its tag only after that.
func TestGuestAVLANPrioritySurvives(t *testing.T) {
	r := up(t, pair("100Mbit"), cappedA, "a", "b")
	const vlan = "ip link add link eth0 name tagged up type vlan id 7 egress-qos-map 5:5; "
	r.run("a", vlan+"ip route replace 10.0.0.2 dev tagged src 10.0.0.1")
	r.run("b", vlan+`ip route replace 10.0.0.1 dev tagged src 10.0.0.2
		nft 'add table netdev t; add chain netdev t c { type filter hook ingress device eth0 priority 0; }; add rule netdev t c vlan pcp 5 counter'`)
	r.background(r.agentCommand("a", "--interface", "tagged", "--exact-interface"))
	sink, socket := r.open(traffic.Flow{From: "a", To: "b", Port: 5000, UDP: 1}), r.udpSocket("a")
	r.setOption(socket, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, 5) })
	r.sendEvery(1500*time.Microsecond, socket, 1472, r.at("b", 5000))
	awaitRate(t, sink, 4*mbit)
	arrived := int(sink.Received() / 1514)
	if tagged := r.number("b", "nft list table netdev t | sed -n 's/.*packets \\([0-9]*\\).*/\\1/p'"); tagged < arrived {
		t.Errorf("%d of %d packets had their priority", tagged, arrived)
	}
}

func TestGuestOutsideTrafficKeepsToThePolicy(t *testing.T) {
	slow := strings.NewReplacer("100Mbit", "10Mbit", "200Mbit", "20Mbit").Replace(twoRacks)
	r := upWithWorld(t, slow, "{name: storage, match: {port: 5201}, rack: {floor: 6Mbit}}, {name: capped, match: {port: 5000-5099}, machine: {rx: {max: 4Mbit}}}")
	outside := r.send(overIPv6(cubic("outside", "h11", 5000)))
	awaitRate(t, outside, 4*mbit)
	expectHeld(t, "a download", want{outside: 4 * mbit}, func() {})
	listed := r.send(cubic("h21", "h11", 5001))
	awaitRate(t, listed, 2*mbit)
	r.stop(listed, outside)

	r.send(download)
	storage := r.send(toStorage)
	awaitRate(t, storage, 6*mbit)
	t.Logf("beside a download, a floor of 6Mbit gets %v", rateOver(4*time.Second, storage)[0])
}
