package e2e

import (
	"fmt"
	"maps"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/internal/experiment/layout"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/units"
)

// These tests are of what happens inside a service that is at its limit.

func cubic(from, to string, port uint16) traffic.Flow {
	return traffic.Flow{From: from, To: to, Port: port, TCP: 1, Congestion: "cubic"}
}

// rateOver measures probes for some time.
func rateOver(d time.Duration, probes ...*traffic.Probe) []units.Rate {
	lap := traffic.Watch(probes...)
	time.Sleep(d)
	return lap()
}

func TestSmallLimitsHoldFromTheFirstPacketAndAfterIdle(t *testing.T) {
	caps := []units.Rate{64 * units.Kbit, 512 * units.Kbit}
	var list []string
	for i, rate := range caps {
		list = append(list, fmt.Sprintf("{name: rx%d, match: {local_port: 500%[1]d}, machine: {rx: {max: %v}}}, {name: tx%[1]d, match: {peer_port: 510%[1]d}, machine: {tx: {max: %[2]v}}}", i, rate))
	}
	r := up(t, pair("100Mbit"), strings.Join(list, ","))
	var probes []*traffic.Probe
	for i := range uint16(len(caps)) {
		probes = append(probes, r.open(cubic("a", "b", 5000+i)), r.open(cubic("a", "b", 5100+i)))
	}
	for _, rest := range []time.Duration{8 * time.Second, 0} {
		lap := traffic.Watch(probes...)
		for _, probe := range probes {
			must(t, probe.Send(true))
		}
		time.Sleep(time.Second)
		for i, got := range lap() {
			if got > 3*caps[i/2] || got == 0 {
				t.Errorf("in the first second, port %d got %v under a cap of %v", probes[i].Port, got, caps[i/2])
			}
		}
		if rest == 0 {
			return
		}
		for i, got := range rateOver(rest, probes...) {
			t.Logf("port %d then got %.3f of %v", probes[i].Port, ratio(got, caps[i/2]), caps[i/2])
			if off := ratio(got, caps[i/2]); off < 0.9 || off > 1.1 {
				t.Fail()
			}
		}
		r.stop(probes...)
		time.Sleep(3 * time.Second)
	}
}

// Linux ends a connection whose packets the host has refused for 8 s.
func TestDrillMoreConnectionsThanAQueueHasPlacesAllGoOn(t *testing.T) {
	r := up(t, pair("100Mbit"), "{name: default, machine: {tx: {max: 3Mbit}}}")
	var probes []*traffic.Probe
	for i := range uint16(64) {
		probes = append(probes, r.open(cubic("a", "b", 5000+i)))
	}
	for _, probe := range probes {
		must(t, probe.Send(true))
	}
	time.Sleep(9 * time.Second)
	stalled := map[*traffic.Probe]units.Size{}
	for _, probe := range probes {
		stalled[probe] = probe.Received()
	}
	labtest.EventuallyWithin(t, 20*time.Second, func() error {
		maps.DeleteFunc(stalled, func(probe *traffic.Probe, before units.Size) bool { return probe.Received() > before })
		if len(stalled) > 0 {
			return fmt.Errorf("%d connections deliver no more", len(stalled))
		}
		return nil
	})
}

// medianPing returns the middle of some round trips from a to b, which must all be answered.
func (r rig) medianPing() time.Duration {
	const count = 9
	trips := r.pingEvery("a", "b", count, 150*time.Millisecond)
	if len(trips) < count {
		r.Fatalf("%d of %d pings were answered", len(trips), count)
	}
	return trips[count/2]
}

func TestSparseFlowsDoNotWaitBehindBulk(t *testing.T) {
	r := up(t, pair("100Mbit"), "")
	for i, tc := range []struct {
		share  string
		bulk   traffic.Flow
		within time.Duration
	}{
		{"tx: {max: 10Mbit}", cubic("a", "b", 0), 5 * time.Millisecond},
		{"tx: {max: 300kbit}", traffic.Flow{From: "a", To: "b", UDP: mbit}, 100 * time.Millisecond},
		{"rx: {max: 10Mbit}", cubic("b", "a", 0), 5 * time.Millisecond},
	} {
		r.apply("{name: default, overrides: {hosts: a, machine: {" + tc.share + "}}}")
		tc.bulk.Port = 5000 + uint16(i)
		bulk := r.send(tc.bulk)
		time.Sleep(time.Second)
		trip, rate := r.medianPing(), rateOver(time.Second/2, bulk)[0]
		t.Logf("under {%s}, a ping takes %v beside %v", tc.share, trip, rate)
		if trip > tc.within || rate == 0 || rate > 12*mbit {
			t.Fail()
		}
		r.stop(bulk)
	}
}

func TestAnUploadDoesNotStarveTheACKsOfADownload(t *testing.T) {
	r := up(t, pair("100Mbit"), "{name: default, overrides: {hosts: a, machine: {tx: {max: 1Mbit}, rx: {max: 20Mbit}}}}")
	upload := r.send(cubic("a", "b", 5000))
	r.expect(want{r.send(cubic("b", "a", 5001)): 20 * mbit})
	// The ACKs are charged, and leave the upload the rest.
	if got := rateOver(time.Second, upload)[0]; got < 100*units.Kbit || got > 950*units.Kbit {
		t.Errorf("the upload gets %v", got)
	}
}

// The switch cannot tell the ACKs apart, and must neither drop them nor blame the host.
func TestARuleLeavesACKsOutOfACap(t *testing.T) {
	r := up(t, uplink, "{name: acks, match: {ack: true}}, {name: line, hosts: h11, match: {address: 10.0.1.1}, machine: {tx: {max: 128kbit}}}")
	upload := r.send(traffic.Flow{From: "h11", To: "h21", Port: 5000, UDP: mbit})
	r.expect(want{r.send(cubic("h21", "h11", 5001)): 90 * mbit})
	if got := rateOver(2*time.Second, upload)[0]; got < 110*units.Kbit || got > 145*units.Kbit {
		t.Errorf("the upload gets %v", got)
	}
	r.expectWarnings()
}

// udpSocket returns one on a host that is not connected.
func (r rig) udpSocket(host string) (conn *net.UDPConn) {
	r.Helper()
	must(r, r.Do(host, func() (err error) {
		conn, err = net.ListenUDP("udp4", nil)
		return err
	}))
	r.Cleanup(func() { _ = conn.Close() })
	return conn
}

// sendEvery sends a datagram of some size to each address at a steady pace, until the test ends. It returns how many rounds it has made.
func (r rig) sendEvery(period time.Duration, conn *net.UDPConn, size int, to ...netip.AddrPort) *atomic.Int64 {
	rounds, payload := new(atomic.Int64), make([]byte, size)
	go func() {
		for next := time.Now(); r.Context().Err() == nil; next = next.Add(period) {
			time.Sleep(time.Until(next))
			for _, address := range to {
				_, _ = conn.WriteToUDPAddrPort(payload, address) // a full queue may refuse it
			}
			rounds.Add(1)
		}
	}()
	return rounds
}

func (r rig) at(host string, port uint16) netip.AddrPort {
	return netip.AddrPortFrom(r.Addresses(host)[0], port)
}

func TestOneReceiversLimitDoesNotSlowASocketsTrafficToAnother(t *testing.T) {
	r := up(t, layout.FanIn(1, "200Mbit", "200Mbit"), "{name: web, hosts: [d1], match: [{local_port: 80}], machine: {rx: {max: 5Mbit}}}")
	slow, fast := r.open(traffic.Flow{From: "s1", To: "d1", Port: 80, UDP: 1}), r.open(traffic.Flow{From: "s1", To: "d2", Port: 80, UDP: 1})
	conn := r.udpSocket("s1")
	must(t, conn.SetWriteBuffer(8000)) // less than the limiter's queue
	r.sendEvery(600*time.Microsecond, conn, 1472, r.at("d1", 80), r.at("d2", 80))
	r.expect(want{slow: 5 * mbit, fast: 20 * mbit})
	if metrics := r.agentMetrics("s1"); !strings.Contains(metrics, "\nparley_agent_limiters 1\n") {
		t.Error(metrics)
	}
}

func TestBFDPassesAClosedServiceAndATenantsDoesNot(t *testing.T) {
	r := up(t, pair("100Mbit"), "{name: default, machine: {max: 0}}")
	const bfdPort, bfdSize, frameSize = 3784, 24, 66
	arrived := r.open(traffic.Flow{From: "a", To: "b", Port: bfdPort, UDP: 1})

	tenant := r.Command(t.Context(), "a", "setpriv", "--reuid=1000", "bash", "-c", "for i in $(seq 20); do echo x >/dev/udp/10.0.0.2/3784; sleep 0.01; done")
	must(t, tenant.Run())
	if got := arrived.Received(); got > 0 {
		t.Errorf("%v of a tenant's got through", got)
	}

	sent := r.sendEvery(20*time.Millisecond, r.udpSocket("a"), bfdSize, r.at("b", bfdPort))
	labtest.Eventually(t, func() error {
		if sent.Load() < 50 {
			return fmt.Errorf("%d are sent", sent.Load())
		}
		return nil
	})
	if got := int64(arrived.Received() / frameSize); got < 48 {
		t.Errorf("%d of the host's 50 got through", got)
	}
}

// dial opens a CUBIC connection from a host.
func (r rig) dial(host string, to netip.AddrPort) (conn net.Conn) {
	r.Helper()
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) {
			must(r, unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "cubic"))
		})
	}}
	must(r, r.Do(host, func() (err error) {
		conn, err = dialer.Dial("tcp", to.String())
		return err
	}))
	r.Cleanup(func() { _ = conn.Close() })
	return conn
}
