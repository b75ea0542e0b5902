package e2e

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/internal/experiment/layout"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/internal/transport/wire"
)

// overhear returns the next feedback message that a host sends over IPv4.
func (r rig) overhear(host string) []byte {
	const allProtocols = 0x0300 // ETH_P_ALL, in network byte order
	var fd int
	must(r, r.Do(host, func() (err error) {
		fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM, allProtocols)
		return err
	}))
	defer unix.Close(fd)
	for buffer := make([]byte, 200); ; {
		if n, _ := unix.Read(fd, buffer); n > 32 && bytes.HasPrefix(buffer[28:], []byte("PRL1")) {
			return buffer[28:n]
		}
	}
}

// awaitRefusals waits until the agents of some hosts have each refused a thousand messages or more.
func (r rig) awaitRefusals(hosts ...string) {
	r.Helper()
	manyRefused := regexp.MustCompile(`parley_agent_feedback_total\{verdict="refused"\} \d{4}`)
	for _, host := range hosts {
		labtest.Eventually(r, func() error {
			time.Sleep(200 * time.Millisecond)
			if !manyRefused.MatchString(r.agentMetrics(host)) {
				return fmt.Errorf("the forged messages do not reach the agent of %s, or it takes them", host)
			}
			return nil
		})
	}
}

func TestDrillATenantCanNeitherThrottleNorFreeAnother(t *testing.T) {
	r := up(t, layout.FanIn(2, "200Mbit", "200Mbit"), "{"+serviceA+", machine: {rx: {max: 2Mbit}}}", "d3")
	victim, other := r.send(traffic.Flow{From: "s1", To: "d1", Port: 5000, UDP: 40 * mbit}), r.open(traffic.Flow{From: "s2", To: "d1", Port: 5001, UDP: 20 * mbit})
	r.expect(want{victim: 2 * mbit})
	throttling := r.overhear("d1")
	r.apply("{" + serviceA + ", machine: {rx: {max: 30Mbit}}}")
	r.expect(want{victim: 30 * mbit})
	freeing := bytes.Clone(r.overhear("d1"))
	freeing[9]++       // a later stamp
	freeing[12] = 0x7f // and a huge rate

	// d3 has no agent to stop what it sends.
	var conn *net.UDPConn
	must(t, r.Do("d3", func() (err error) {
		conn, err = net.ListenUDP("udp", nil)
		return err
	}))
	defer conn.Close()
	go func() {
		for err := error(nil); err == nil; time.Sleep(time.Millisecond) {
			for _, host := range []string{"s1", "s2"} {
				for _, message := range [][]byte{throttling, freeing} {
					_, err = conn.WriteToUDPAddrPort(message, netip.AddrPortFrom(r.Addresses(host)[0], wire.FeedbackPort))
				}
			}
		}
	}()
	r.awaitRefusals("s1", "s2")
	r.expect(want{victim: 30 * mbit})
	r.stop(victim)
	must(t, other.Send(true))
	r.expect(want{other: 20 * mbit})
}
