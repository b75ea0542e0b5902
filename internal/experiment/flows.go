package experiment

import (
	"fmt"
	"time"

	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/units"
)

// open starts the receivers of flows. Their senders are idle until send.
func (t *trial) open(flows ...traffic.Flow) (probes []*traffic.Probe) {
	for _, f := range flows {
		probe, err := traffic.Open(t.lab, f)
		t.check(err)
		probes = append(probes, probe)
		t.closers = append(t.closers, probe.Close)
	}
	return probes
}

// send starts or stops the senders of probes.
func (t *trial) send(active bool, probes ...*traffic.Probe) {
	for _, p := range probes {
		t.check(p.Send(active))
	}
}

// start opens flows, and starts their senders.
func (t *trial) start(flows ...traffic.Flow) []*traffic.Probe {
	probes := t.open(flows...)
	t.send(true, probes...)
	return probes
}

func (t *trial) rpcs(size units.Size, flows ...traffic.Flow) *traffic.RPCs {
	r, err := traffic.OpenRPCs(t.lab, size, flows...)
	t.check(err)
	t.closers = append(t.closers, r.Close)
	return r
}

// rates lets the probes settle, and then measures what each receives.
func (t *trial) rates(probes ...*traffic.Probe) []units.Rate {
	const settling, measuring = 3 * time.Second, 8 * time.Second
	t.say("measuring")
	t.wait(settling)
	lap := traffic.Watch(probes...)
	t.wait(scaled(t, measuring))
	return lap()
}

// mesh returns a copy of a flow from each sender to each receiver. Each sender uses the next port.
func mesh(template traffic.Flow, senders, receivers []string) (flows []traffic.Flow) {
	for i, from := range senders {
		for _, to := range receivers {
			f := template
			f.From, f.To = from, to
			f.Port += uint16(i)
			flows = append(flows, f)
		}
	}
	return flows
}

// names returns the names that a format like "s%d" gives for 1 to count.
func names(format string, count int) (list []string) {
	for i := range count {
		list = append(list, fmt.Sprintf(format, i+1))
	}
	return list
}
