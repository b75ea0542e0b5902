package e2e

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/parley-sdn/parley/internal/experiment/layout"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/lab"
	"github.com/parley-sdn/parley/units"
)

const (
	serviceA = "name: a, match: [{port: 5000-5099}]"
	serviceB = "name: b, match: [{port: 5100-5199}]"
	capped   = "{" + serviceA + ", machine: {rx: {max: 50Mbit}}}"
	// paperPolicy is that of the paper's throughput experiment, for a downlink of paperRack.
	paperPolicy = "{" + serviceA + ", rack: {rx: {max: 30Mbit}}}, {" + serviceB + ", rack: {rx: {floor: 30Mbit}}}"
	paperRack   = "66666667bit" // of which 90% is 60Mbit
)

// mixed starts the senders from first to last, to ports from base up. In turn they
// use UDP at a rate, CUBIC, UDP over IPv6, and the default congestion control.
func (r rig) mixed(first, last int, to string, base uint16, udp units.Rate) (probes []*traffic.Probe) {
	r.Helper()
	for i := first; i <= last; i++ {
		f := []traffic.Flow{{TCP: 2}, {UDP: udp}, {TCP: 1, Congestion: "cubic"}, {UDP: udp, IPv6: true}}[i%4]
		f.From, f.To, f.Port = "s"+strconv.Itoa(i), to, base+uint16(i)
		probes = append(probes, r.send(f))
	}
	return probes
}

func (w want) each(rate units.Rate, probes ...*traffic.Probe) want {
	for _, probe := range probes {
		w[probe] = rate
	}
	return w
}

func (r rig) stop(probes ...*traffic.Probe) {
	r.Helper()
	for _, probe := range probes {
		must(r, probe.Send(false))
	}
}

// lost returns the packets that the network's queues and meters have dropped.
func (r rig) lost() int {
	n, err := strconv.Atoi(strings.TrimSpace(r.run(lab.Switches, `{
		tc -s qdisc | sed -n 's/.*(dropped \([0-9]*\),.*/\1/p'
		for bridge in $(ovs-vsctl list-br); do ovs-ofctl -O OpenFlow13 meter-stats $bridge | sed -n 's/^0: packet_count:\([0-9]*\).*/\1/p'; done
	} | awk '{n += $1} END {print n}'`)))
	must(r, err)
	return n
}

func TestDrillSendersShareAReceiversCap(t *testing.T) {
	r := up(t, layout.FanIn(6, "200Mbit", "200Mbit"), capped)
	far := r.mixed(1, 6, "d1", 5000, 40*mbit)
	near := r.send(traffic.Flow{From: "d2", To: "d1", Port: 5050, TCP: 1})
	r.expect(want{near: 50 * mbit / 7}.each(50*mbit/7, far...))
	before := r.lost()
	r.expect(want{near: 50 * mbit / 7})
	if r.lost()-before > 100 {
		t.Errorf("the network dropped %d packets", r.lost()-before)
	}

	r.stop(append(far[2:], near)...)
	r.apply("{" + serviceA + ", machine: {rx: {max: 45Mbit}}, overrides: [{hosts: [s2], machine: {weight: 2}}]}")
	r.expect(want{far[0]: 15 * mbit, far[1]: 30 * mbit})

	// With no more feedback, a sender goes back to what it offers, and its limiter goes.
	// It is in the receiver's rack, where no switch stands in.
	r.stop(far[:2]...)
	r.apply("{" + serviceA + ", machine: {rx: {max: 5Mbit}}}")
	last := r.send(traffic.Flow{From: "d3", To: "d1", Port: 5051, UDP: 40 * mbit})
	r.expect(want{last: 5 * mbit})
	must(t, r.StopAgent("d1", syscall.SIGKILL))
	labtest.Eventually(t, func() error {
		if !strings.Contains(r.agentMetrics("d3"), "\nparley_agent_limiters 0\n") {
			time.Sleep(200 * time.Millisecond)
			return errors.New("d3 still has its limiter")
		}
		return nil
	})
	start, sent := time.Now(), r.counter("d3", "tx_bytes")
	r.expect(want{last: 5 * mbit}) // by the receiver's queue
	if rate := (r.counter("d3", "tx_bytes") - sent).Per(time.Since(start)); rate < 36*mbit {
		t.Errorf("it still sends just %v", rate)
	}
}

func TestServicesShareAReceiverHoweverManySendersTheyHave(t *testing.T) {
	r := up(t, layout.FanIn(5, "200Mbit", "100Mbit"), "{"+serviceA+"}, {"+serviceB+", machine: {weight: 2}}")
	many, one := r.mixed(1, 4, "d1", 5000, 40*mbit), r.send(traffic.Flow{From: "s5", To: "d1", Port: 5100, TCP: 1})
	r.expect(want{one: 60 * mbit}.each(30*mbit/4, many...))
	must(t, r.StopController(syscall.SIGKILL))
	r.stop(one)
	r.expect(want{}.each(90*mbit/4, many...))
}

func TestOneServicesCapDoesNotSlowAnotherFromTheSameSender(t *testing.T) {
	// At the sender, all of this is in the default service.
	r := up(t, layout.FanIn(1, "200Mbit", "200Mbit"), "{name: web, hosts: [d1], match: [{local_port: 80}], machine: {rx: {max: 2Mbit}}}")
	flow := func(to string, port uint16) *traffic.Probe {
		return r.send(traffic.Flow{From: "s1", To: to, Port: port, UDP: 20 * mbit})
	}
	r.expect(want{flow("d1", 80): 2 * mbit, flow("d1", 81): 20 * mbit, flow("d2", 80): 20 * mbit})
}

func TestTheRackSharesWhatItReceives(t *testing.T) {
	r := up(t, layout.FanIn(4, paperRack, "200Mbit"), paperPolicy)
	a := append(r.mixed(1, 1, "d1", 5000, 80*mbit), r.mixed(2, 2, "d2", 5000, 0)...)
	within := r.send(traffic.Flow{From: "d3", To: "d1", Port: 5050, UDP: 40 * mbit})
	r.expect(want{within: 40 * mbit}.each(15*mbit, a...))
	b := append(r.mixed(3, 3, "d1", 5100, 80*mbit), r.mixed(4, 4, "d2", 5100, 0)...)
	r.expect(want{within: 40 * mbit}.each(15*mbit, append(a, b...)...))
	r.stop(a...)
	r.expect(want{}.each(30*mbit, b...))
}

// ping returns the round trips of those of so many pings, 5 ms apart, that were answered, sorted.
func (r rig) ping(from, to string, count int) []time.Duration {
	return r.pingEvery(from, to, count, 5*time.Millisecond)
}

func (r rig) pingEvery(from, to string, count int, period time.Duration) (trips []time.Duration) {
	out := r.run(from, fmt.Sprintf("ping -n -i %g -W 1 -c %d %s", period.Seconds(), count, r.Addresses(to)[0]))
	for _, match := range regexp.MustCompile(`time=(\S+) ms`).FindAllStringSubmatch(out, -1) {
		trip, err := time.ParseDuration(match[1] + "ms")
		must(r, err)
		trips = append(trips, trip)
	}
	slices.Sort(trips)
	return trips
}

// floodAndPing floods the downlink at 150% and returns a bystander's round trips, without and with Parley.
func floodAndPing(t testing.TB, pings int) (without, with []time.Duration) {
	r := upWith(t, lab.Config{Plain: true}, layout.FanIn(3, "100Mbit", "200Mbit"), "{"+serviceA+"}, {"+serviceB+"}")
	flood := want{}
	for i, from := range []string{"s1", "s2"} {
		flood[r.send(traffic.Flow{From: from, To: "d1", Port: 5000 + uint16(i), UDP: 75 * mbit})] = 45 * mbit
	}
	without = r.ping("s3", "d2", pings)
	must(t, r.Start(t.Context()))
	r.expect(flood)
	return without, r.ping("s3", "d2", pings)
}

func TestAFloodLeavesABystanderAShortQueue(t *testing.T) {
	without, with := floodAndPing(t, 400)
	if traffic.Percentile(with, 75) > traffic.Percentile(without, 75)/3 || len(with) < 390 {
		t.Errorf("three in four round trips took up to %v without Parley, and %v with it; %d of 400 were answered", traffic.Percentile(without, 75), traffic.Percentile(with, 75), len(with))
	}
}

// byECN sends unequal loads to two receivers behind one link, with no controller.
func byECN(t testing.TB) (r rig, first, second []*traffic.Probe) {
	r = up(t, layout.FanIn(4, "100Mbit", "200Mbit"), "{"+serviceA+"}")
	must(t, r.StopController(syscall.SIGKILL))
	return r, r.mixed(1, 3, "d1", 5000, 60*mbit), []*traffic.Probe{r.send(traffic.Flow{From: "s4", To: "d2", Port: 5000, TCP: 1, Congestion: "cubic"})}
}

func TestReceiversShareByECNAlone(t *testing.T) {
	_, first, second := byECN(t)
	// The marks share the link between receivers. At the first, a TCP sender may stay a third under the floods beside it.
	labtest.EventuallyWithin(t, 20*time.Second, func() error {
		rates := rateOver(2*time.Second, slices.Concat(second, first)...)
		isHalf := func(rate units.Rate) bool { return rate > 40*mbit && rate < 60*mbit }
		if !isHalf(rates[0]) || !isHalf(traffic.Sum(rates[1:])) || slices.Min(rates) < 10*mbit {
			return fmt.Errorf("the second receiver gets %v, and the first %v", rates[0], rates[1:])
		}
		return nil
	})
}
