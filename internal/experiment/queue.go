package experiment

import (
	"fmt"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/parley-sdn/parley/internal/experiment/layout"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/lab"
	"github.com/parley-sdn/parley/units"
)

// queue has 8 TCP senders that together are held to a part of a link, and samples the queue in front of that link.
var queue = Experiment{
	Name:    "queue",
	Title:   "The p99 of a link's queue",
	X:       "peak load (%)",
	Y:       "queue (packets)",
	Schemes: []Scheme{TC, Meters, Parley},
	takes:   25 * time.Second,
	measure: measureQueue,
}

func measureQueue(t *trial) {
	const (
		bottleneck          = "spine+3" // the spine's interface towards the receivers
		settling, measuring = time.Second, 4 * time.Second
	)
	senders := names("s%d", 8)
	topology := layout.FanIn(len(senders), linkRate.String(), "200Mbit")
	heldTo := func(load int) setup {
		rate := linkRate / 100 * units.Rate(load)
		return setup{policy: policyOf("", ""), limits: []limit{{port: portA, rate: rate, senders: senders}}}
	}
	t.up(topology, heldTo(50))
	probes := t.start(mesh(traffic.Flow{Port: portA, TCP: 1, Congestion: "cubic"}, senders, receivers[:1])...)
	for _, load := range []int{50, 70, 80, 90, 95} {
		t.say("a peak load of %d%%", load)
		t.set(heldTo(load))
		if t.scheme == Parley {
			t.check(t.lab.Apply(t.ctx, t.tuned(withPeakLoad(topology, load))))
		}
		t.wait(settling)
		lap := traffic.Watch(probes...)
		samples := t.backlog(bottleneck, scaled(t, measuring))
		packets := traffic.Percentile(samples, 99)
		t.point("", float64(load), packets)
		if load == 50 || load == 90 {
			t.figure(fmt.Sprintf("p99 at %d%% (packets)", load), packets)
			t.figure(fmt.Sprintf("carried at %d%% (Mbit/s)", load), inMbit(traffic.Sum(lap())))
		}
	}
}

// backlog returns samples of an interface's queue in full frames, in rising order.
func (t *trial) backlog(name string, length time.Duration) (samples []float64) {
	const sampleInterval = 4 * time.Millisecond
	var handle *netlink.Handle
	t.check(t.lab.Do(lab.Switches, func() (err error) {
		handle, err = netlink.NewHandle()
		return err
	}))
	defer handle.Close()
	device, err := handle.LinkByName(name)
	t.check(err)
	for end := time.Now().Add(length); time.Now().Before(end); t.wait(sampleInterval) {
		qdiscs, _ := handle.QdiscList(device) // an interrupted list costs one sample
		for _, q := range qdiscs {
			if q.Type() == "tbf" && q.Attrs().Statistics != nil {
				samples = append(samples, float64(q.Attrs().Statistics.Queue.Backlog)/fullFrame)
			}
		}
	}
	slices.Sort(samples)
	if len(samples) == 0 {
		t.check(fmt.Errorf("%s has no queue", name))
	}
	return samples
}
