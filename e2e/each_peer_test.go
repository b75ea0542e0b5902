package e2e

import (
	"fmt"
	"math"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/units"
)

// upWithClients builds the host "server", and the machines c1, c2 and c3 that its controller does not know.
func upWithClients(t testing.TB, rate, list string) rig {
	site := fmt.Sprintf(`{kind: topology, version: 1, name: site, forwarding: normal, racks: [
	  {name: r, hosts: [{name: server, rate: %s, addresses: [10.0.0.1, "fd00::1"]}]}]}
---
{kind: topology, version: 1, name: world, racks: [{name: world, hosts: [
  {name: c1, rate: 1Gbit, addresses: [172.30.0.1, "2001:db8::1"]},
  {name: c2, rate: 1Gbit, addresses: [172.30.0.2, "2001:db8::2"]},
  {name: c3, rate: 1Gbit, addresses: [172.30.0.3, "2001:db8::3", 172.31.0.0/16]}]}]}`, rate)
	r := up(t, site, list, "c1", "c2", "c3")
	r.client("delete", "topology/world")
	r.expectWarnings()
	return r
}

// clientFlows returns flows of each kind, to and from six peers. Each wants more than a rate, and uses a port from 5000 to 5099.
func clientFlows(rate units.Rate) (flows []traffic.Flow) {
	for i, kind := range []traffic.Flow{{TCP: 1, Congestion: "cubic"}, {TCP: 4}, {UDP: 3 * rate}} {
		down, up := kind, kind
		down.From = "server"
		down.To = fmt.Sprint("c", i+1)
		down.Port = 5000
		up.From = down.To
		up.To = "server"
		up.Port = 5001 + uint16(i)
		// A peer's ACKs count towards its limit, so each address has traffic one way only.
		down.IPv6 = i == 1
		up.IPv6 = !down.IPv6
		flows = append(flows, down, up)
	}
	return flows
}

func TestEachPeerGetsItsMaxWithAnAgentAndWithout(t *testing.T) {
	r := upWithClients(t, "100Mbit", "{name: web, match: {peer: outside}, each_peer: {max: 4Mbit, rx: {max: 2Mbit}}}")
	wanted := want{}
	for _, f := range clientFlows(4 * mbit) {
		wanted[r.send(f)] = map[bool]units.Rate{true: 4 * mbit, false: 2 * mbit}[f.From == "server"]
	}
	r.expectWithin(capTolerance, wanted)
	if explained := r.client("explain", "web"); !strings.Contains(explained, "each peer at most 4Mbit") {
		t.Error(explained)
	}
	r.expectWarnings()
	r.expectNoBrokenPromise()

	must(t, r.StopAgent("server", syscall.SIGKILL))
	r.expectWithin(capTolerance, wanted)
}

func TestOthersGetWhatPeersLimitsLeaveAndAMaxHoldsTheSum(t *testing.T) {
	const others = ", {name: default, machine: {weight: 0.1}}"
	r := upWithClients(t, "100Mbit", "{name: web, match: {port: 80}, machine: {min: 60Mbit}, each_peer: {max: 10Mbit}}"+others)
	flood := func(to string) *traffic.Probe {
		return r.send(traffic.Flow{From: "server", To: to, Port: 80, UDP: 30 * mbit})
	}
	tcp, udp, rest := r.send(cubic("server", "c1", 80)), flood("c2"), r.send(cubic("server", "c3", 81))
	r.expect(want{tcp: 10 * mbit, udp: 10 * mbit, rest: 69 * mbit})
	r.expectWarnings()
	r.expectNoBrokenPromise()

	r.stop(rest, tcp)
	r.apply("{name: web, match: {port: 80}, machine: {max: 12Mbit}, each_peer: {max: 8Mbit}}")
	r.expect(want{udp: 8 * mbit})
	r.expectWithin(0.2, want{udp: 6 * mbit, flood("c3"): 6 * mbit})
}

func TestOneSocketsSlowPeerDoesNotHoldUpAnother(t *testing.T) {
	r := upWithClients(t, "100Mbit", "{name: web, match: {port: 80}, each_peer: {max: 5Mbit}}")
	heavy, light := r.open(traffic.Flow{From: "server", To: "c1", Port: 80, UDP: 1}), r.open(traffic.Flow{From: "server", To: "c2", Port: 80, UDP: 1})
	conn := r.udpSocket("server")
	must(t, conn.SetWriteBuffer(8000)) // less than a peer's queue
	c1, c2 := r.at("c1", 80), r.at("c2", 80)
	r.sendEvery(3*time.Millisecond, conn, 1472, c1, c1, c1, c1, c2)
	r.expect(want{heavy: 5 * mbit, light: 4 * mbit})
}

// The switches count all of the flood, of which the receiver takes a small part.
func TestAFloodFromAPeerInTheSiteGetsNoHostBlamed(t *testing.T) {
	r := up(t, uplink, "{name: web, match: {port: [80, 81]}, hosts: h21, rack: {max: 20Mbit}, each_peer: {max: 4Mbit}}")
	w := want{r.send(udp("h11", "h21", 80, 30*mbit)): 4 * mbit, r.send(cubic("h12", "h21", 81)): 4 * mbit}
	for range 3 { // a host is blamed only after some seconds
		r.expect(w)
	}
	r.expectWarnings()
	r.expectNoBrokenPromise()
}

// crowd is a lab in which c3 stands for many peers, each named by one of its addresses.
type crowd struct{ rig }

func (c crowd) Addresses(host string) []netip.Addr { return []netip.Addr{netip.MustParseAddr(host)} }

func (c crowd) Do(host string, f func() error) error {
	if host != "server" {
		host = "c3"
	}
	return c.rig.Do(host, f)
}

// reportSpread reports the lowest and the highest of some rates, as parts of those that are wanted.
func reportSpread(b *testing.B, when string, rates []units.Rate, wanted units.Rate) {
	lowest, highest := math.Inf(1), 0.0
	for _, rate := range rates {
		lowest = min(lowest, ratio(rate, wanted))
		highest = max(highest, ratio(rate, wanted))
	}
	b.ReportMetric(lowest, "lowest-"+when)
	b.ReportMetric(highest, "highest-"+when)
	b.ReportMetric(0, "ns/op")
}

// measurePeers starts some probes, and reports their first second and the five after it.
func measurePeers(b *testing.B, probes []*traffic.Probe, wanted units.Rate) {
	time.Sleep(2 * time.Second) // until the agent has heard that the clients are outside
	var first []units.Rate
	laps := make([]func() []units.Rate, len(probes))
	starts := make([]time.Time, len(probes))
	for i, probe := range probes {
		laps[i] = traffic.Watch(probe)
		starts[i] = time.Now()
		must(b, probe.Send(true))
	}
	for i, lap := range laps {
		time.Sleep(time.Until(starts[i].Add(time.Second)))
		first = append(first, lap()[0])
	}
	later := rateOver(5*time.Second, probes...)
	if len(probes) < 10 {
		b.Logf("at first %v, and then %v", first, later)
	}
	reportSpread(b, "at-first", first, wanted)
	reportSpread(b, "later", later, wanted)
}

func BenchmarkEachPeer(b *testing.B) {
	for _, rate := range []units.Rate{mbit, 10 * mbit, 100 * mbit} {
		b.Run(rate.String(), func(b *testing.B) {
			r := upWithClients(b, "1Gbit", fmt.Sprintf("{name: web, match: {peer: outside}, each_peer: {max: %v}}", rate))
			var probes []*traffic.Probe
			for _, f := range clientFlows(rate) {
				probes = append(probes, r.open(f))
			}
			measurePeers(b, probes, rate)
		})
	}
}

// The pool has 1,024 queues.
func BenchmarkManyPeers(b *testing.B) {
	const each = 200 * units.Kbit
	for _, peers := range []int{500, 1200} {
		b.Run(fmt.Sprint(peers), func(b *testing.B) {
			r := upWithClients(b, "1Gbit", fmt.Sprintf("{name: web, match: {peer: outside}, each_peer: {max: %v}}", each))
			r.run("server", "ip route replace 172.31.0.0/16 via 172.30.0.3 dev eth0 onlink")
			var probes []*traffic.Probe
			for i := range peers {
				probe, err := traffic.Open(crowd{r}, cubic("server", fmt.Sprintf("172.31.%d.%d", 1+i/200, 1+i%200), 80))
				must(b, err)
				b.Cleanup(probe.Close)
				probes = append(probes, probe)
			}
			measurePeers(b, probes, each)
		})
	}
}
