package experiment

import (
	"slices"
	"time"

	"github.com/parley-sdn/parley/internal/experiment/layout"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/units"
)

var receivers = names("d%d", 3)

// throughput is the paper's at a thousandth of its rates: of 60, A may have 30 at most, and B 30 at least.
var throughput = Experiment{
	Name: "throughput", Title: "Throughput protection", X: "time (s)", Y: "rate (Mbit/s)", Schemes: Schemes, takes: 18 * time.Second, panels: true,
	measure: func(t *trial) {
		const sample, settling = 500 * time.Millisecond, 4
		senders := names("s%d", 4)
		t.up(layout.FanIn(4, "66666667bit", "200Mbit"), setup{ // of which 90% is 60Mbit
			policy: policyOf("rack: {rx: {max: 30Mbit}}", "rack: {rx: {floor: 30Mbit}}"),
			limits: []limit{{port: portA, rate: 30 * mbit, senders: senders}, {port: portB, rate: 30 * mbit, senders: senders}},
		})
		a, b := t.open(mesh(traffic.Flow{Port: portA, TCP: 3}, senders, receivers)...), t.open(mesh(traffic.Flow{Port: portB, TCP: 1}, senders, receivers)...)
		start, lap := time.Now(), traffic.Watch(slices.Concat(a, b)...)
		for _, phase := range []struct {
			a, b    bool
			figures [2]string
		}{{true, false, [2]string{"A alone"}}, {true, true, [2]string{"A beside B", "B beside A"}}, {false, true, [2]string{1: "B alone"}}} {
			t.say("A sends: %v, B sends: %v", phase.a, phase.b)
			t.send(phase.a, a...)
			t.send(phase.b, b...)
			samples, means := scaled(t, 8), [2]float64{}
			for n := range settling + samples {
				t.wait(sample)
				rates := lap()
				for i, rate := range []units.Rate{traffic.Sum(rates[:len(a)]), traffic.Sum(rates[len(a):])} {
					t.point([]string{"A", "B"}[i], time.Since(start).Seconds(), inMbit(rate))
					if n >= settling {
						means[i] += inMbit(rate) / float64(samples)
					}
				}
			}
			for i, name := range phase.figures {
				if name != "" {
					t.figure(name+" (Mbit/s)", means[i])
				}
			}
		}
	},
}

// mixed returns flows to one receiver that use in turn UDP at a rate, CUBIC, UDP again, and two connections of the host's default.
func mixed(senders []string, to string, udp units.Rate) (flows []traffic.Flow) {
	for i, from := range senders {
		f := []traffic.Flow{{UDP: udp}, {TCP: 1, Congestion: "cubic"}, {UDP: udp}, {TCP: 2}}[i%4]
		f.From, f.To, f.Port = from, to, portA+uint16(i)
		flows = append(flows, f)
	}
	return flows
}

// fanIn has 12 senders into a cap of 50, and then just 4 of them.
var fanIn = Experiment{
	Name: "fan-in", Title: "Fan-in to a cap of 50 Mbit/s", X: "sender", Y: "rate (Mbit/s)", Schemes: []Scheme{None, TC, Meters, EyeQ, Parley}, takes: 22 * time.Second,
	measure: func(t *trial) {
		senders, capped := names("s%d", 12), policyOf("machine: {rx: {max: 50Mbit}}", "")
		t.up(layout.FanIn(12, "100Mbit", "200Mbit"), setup{policy: capped, machine: capped, limits: []limit{{port: portA, rate: 50 * mbit, senders: senders}}})
		probes := t.send(true, t.open(mixed(senders, "d1", 20*mbit)...)...)
		rates := t.rates(probes...)
		for i, rate := range rates {
			t.point("", float64(i+1), inMbit(rate))
		}
		t.figure("12 senders (Mbit/s)", inMbit(traffic.Sum(rates)))
		t.figure("Jain's index", traffic.Jain(rates...))
		t.send(false, probes[4:]...)
		t.figure("4 senders (Mbit/s)", inMbit(traffic.Sum(t.rates(probes[:4]...))))
	},
}

// ecn has two receivers behind one link, and no controller. The first has three senders, two of them UDP, and the other one of CUBIC.
var ecn = Experiment{
	Name: "ecn", Title: "Two receivers behind one link, with no controller", X: "receiver", Y: "rate (Mbit/s)", Schemes: []Scheme{None, EyeQ}, takes: 11 * time.Second,
	bars: []string{"three senders", "one sender"},
	measure: func(t *trial) {
		t.up(layout.FanIn(4, "100Mbit", "200Mbit"), setup{})
		flows := append(mixed(names("s%d", 3), "d1", 60*mbit), traffic.Flow{From: "s4", To: "d2", Port: portA, TCP: 1, Congestion: "cubic"})
		rates := t.rates(t.send(true, t.open(flows...)...)...)
		t.point("", 1, inMbit(traffic.Sum(rates[:3])))
		t.point("", 2, inMbit(rates[3]))
		t.figure("Jain's index", traffic.Jain(traffic.Sum(rates[:3]), rates[3]))
		t.figure("total (Mbit/s)", inMbit(traffic.Sum(rates)))
	},
}
