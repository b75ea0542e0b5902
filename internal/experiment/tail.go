package experiment

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/parley-sdn/parley/internal/experiment/layout"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/lab"
	"github.com/parley-sdn/parley/latency"
	"github.com/parley-sdn/parley/units"
)

const link = 100 * mbit

func withPeakLoad(topology string, percent int) string {
	return strings.Replace(topology, "{", fmt.Sprintf("{peak_load: %d%%, ", percent), 1)
}

// latencyProtection is the paper's, with RPCs a tenth of the size and a hundredth of the 10 Gbit/s that its bound takes.
// The bound keeps the paper's 7.5 ms of convergence, though at this scale that could be ten times as long.
var latencyProtection = Experiment{
	Name: "latency", Title: "Latency protection: the p99 of service A", X: "offered load (%)", Y: "time (ms)", Schemes: Schemes, takes: 60 * time.Second, logY: true,
	measure: func(t *trial) {
		const small, large, loadOfA, peak = 20 * units.KB, 100 * units.KB, 14, 80
		senders := names("s%d", 4)
		t.up(withPeakLoad(layout.FanIn(4, link.String(), "200Mbit"), peak), setup{
			policy: policyOf("rack: {rx: {max: 40Mbit}}, burst: 256kB", "rack: {rx: {floor: 40Mbit}}"), machine: policyOf("burst: 256kB", ""),
			limits: []limit{{portA, 40 * mbit, senders, 256 * units.KB}, {port: portB, rate: 40 * mbit, senders: senders}},
		})
		pool := func(port uint16) []traffic.Flow {
			return mesh(traffic.Flow{Port: port, TCP: 2, Congestion: "cubic"}, senders, receivers)
		}
		a, b := t.rpcs(small, pool(portA)...), t.rpcs(large, pool(portB)...)
		for _, load := range []int{15, 50, 70, 120} {
			t.say("%d%% offered", load)
			a.Offer(link/100*loadOfA, 1)
			b.Offer(link/100*units.Rate(load-loadOfA), 2)
			t.wait(2 * time.Second)
			from := time.Now()
			t.wait(scaled(t, 12*time.Second))
			to := time.Now()
			times := t.drain(a, from, to)
			bound := latency.Bound{Size: small, Convergence: 7500 * time.Microsecond}.Time(link, float64(min(load, peak))/100)
			t.point("", float64(load), inMS(traffic.Percentile(times, 99)))
			t.figure(fmt.Sprintf("A's p99 at %d%% (ms)", load), inMS(traffic.Percentile(times, 99)))
			if t.scheme == Parley {
				t.point("bound", float64(load), inMS(bound))
				t.figure(fmt.Sprintf("the bound at %d%% (ms)", load), inMS(bound))
			}
			if load > 100 {
				t.figure("carried at 120% (Mbit/s)", inMbit(a.Carried(from, to)+b.Carried(from, to)))
				t.figure("samples at 120%", float64(len(times)))
			}
		}
	},
}

// drain stops the arrivals, and returns the times of the RPCs that were due in an interval. One that is still not done after 5 s counts as that long.
func (t *trial) drain(r *traffic.RPCs, from, to time.Time) []time.Duration {
	const patience = 5 * time.Second
	r.Offer(0, 0)
	times, unfinished := r.Times(from, to)
	for ; unfinished > 0 && time.Since(to) < patience; times, unfinished = r.Times(from, to) {
		t.wait(20 * time.Millisecond)
	}
	times = append(times, slices.Repeat([]time.Duration{patience}, unfinished)...)
	if len(times) == 0 {
		t.check(errors.New("no RPC was due; raise --length"))
	}
	slices.Sort(times)
	return times
}

// queue has 8 hungry senders that are held to a load in all, and looks at the queue before their receivers' link every 4 to 5 ms.
var queue = Experiment{
	Name: "queue", Title: "The p99 of a link's queue", X: "peak load (%)", Y: "queue (packets)", Schemes: []Scheme{TC, Meters, Parley}, takes: 25 * time.Second,
	measure: func(t *trial) {
		senders, topology := names("s%d", 8), layout.FanIn(8, link.String(), "200Mbit")
		held := func(load int) setup {
			return setup{policy: policyOf("", ""), limits: []limit{{port: portA, rate: link / 100 * units.Rate(load), senders: senders}}}
		}
		t.up(topology, held(50))
		probes := t.send(true, t.open(mesh(traffic.Flow{Port: portA, TCP: 1, Congestion: "cubic"}, senders, receivers[:1])...)...)
		for _, load := range []int{50, 70, 80, 90, 95} {
			t.say("a peak load of %d%%", load)
			t.set(held(load))
			if t.scheme == Parley {
				t.check(t.lab.Apply(t.ctx, t.tuned(withPeakLoad(topology, load))))
			}
			t.wait(time.Second)
			lap := traffic.Watch(probes...)
			packets := traffic.Percentile(t.backlog("spine+3", scaled(t, 4*time.Second)), 99)
			t.point("", float64(load), packets)
			if load == 50 || load == 90 {
				t.figure(fmt.Sprintf("p99 at %d%% (packets)", load), packets)
				t.figure(fmt.Sprintf("carried at %d%% (Mbit/s)", load), inMbit(traffic.Sum(lap())))
			}
		}
	},
}

// backlog returns samples of an interface's queue in full frames, in rising order.
func (t *trial) backlog(name string, length time.Duration) (samples []float64) {
	var handle *netlink.Handle
	t.check(t.lab.Do(lab.Switches, func() (err error) {
		handle, err = netlink.NewHandle()
		return err
	}))
	defer handle.Close()
	device, err := handle.LinkByName(name)
	t.check(err)
	for end := time.Now().Add(length); time.Now().Before(end); t.wait(4 * time.Millisecond) {
		qdiscs, _ := handle.QdiscList(device) // an interrupted list costs one sample
		for _, q := range qdiscs {
			if q.Type() == "tbf" && q.Attrs().Statistics != nil {
				samples = append(samples, float64(q.Attrs().Statistics.Queue.Backlog)/1514)
			}
		}
	}
	slices.Sort(samples)
	if len(samples) == 0 {
		t.check(fmt.Errorf("%s has no queue", name))
	}
	return samples
}

// burst has RPCs of 100 kB that use a third of a cap of 20, on a link of 100.
var burst = Experiment{
	Name: "burst", Title: "RPCs of 100 kB under a cap of 20 Mbit/s: the median", X: "burst (kB)", Y: "time (ms)", Schemes: []Scheme{None, TC, Meters, Parley}, takes: 25 * time.Second, logY: true,
	measure: func(t *trial) {
		capped := func(size units.Size) setup {
			return setup{policy: policyOf(fmt.Sprintf("machine: {tx: {max: 20Mbit}}, burst: %v", size), ""), limits: []limit{{portA, 20 * mbit, []string{"s1"}, size}}}
		}
		t.up(layout.FanIn(2, link.String(), "200Mbit"), capped(25*units.KB))
		r := t.rpcs(100*units.KB, traffic.Flow{From: "s1", To: "d1", Port: portA, TCP: 4, Congestion: "cubic"})
		for _, size := range []units.Size{25 * units.KB, 50 * units.KB, 75 * units.KB, 125 * units.KB, 250 * units.KB} {
			t.say("a burst of %v", size)
			t.set(capped(size))
			r.Offer(20*mbit/3, 1)
			t.wait(time.Second)
			from := time.Now()
			t.wait(scaled(t, 4*time.Second))
			median := inMS(traffic.Percentile(t.drain(r, from, time.Now()), 50))
			t.point("", float64(size/units.KB), median)
			if size == 25*units.KB || size == 250*units.KB {
				t.figure(fmt.Sprintf("median with %v (ms)", size), median)
			}
		}
	},
}
