package e2e

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/units"
)

func ratio(measured, promised units.Rate) float64 { return float64(measured) / float64(promised) }

// BenchmarkUplink runs two iperf3 flows, the second starting 2 s after the
// first, and reports on the ten seconds from 2 s after that.
func BenchmarkUplink(b *testing.B) {
	tcp := func(from string, port uint16, flows int) traffic.Flow {
		return traffic.Flow{From: from, To: "h21", Port: port, TCP: flows}
	}
	for _, c := range []struct {
		name, services string
		agentless      []string
		flows          []traffic.Flow
		promised       []float64 // Mbit
	}{
		{"tcp first", floor60, nil, []traffic.Flow{oneTCP, flood}, []float64{60, 30}},
		{"flood first", floor60, nil, []traffic.Flow{flood, oneTCP}, []float64{30, 60}},
		{"tcp alone", floor60, nil, []traffic.Flow{oneTCP}, []float64{90}},
		{"flood alone", floor60, nil, []traffic.Flow{flood}, []float64{90}},
		{"weights, 1 and 1 flows", weighted, nil, []traffic.Flow{tcp("h11", 5201, 1), tcp("h12", 5202, 1)}, []float64{22.5, 67.5}},
		{"weights, 16 and 1 flows", weighted, nil, []traffic.Flow{tcp("h11", 5201, 16), tcp("h12", 5202, 1)}, []float64{22.5, 67.5}},
		{"weights, 1 and 16 flows", weighted, nil, []traffic.Flow{tcp("h11", 5201, 1), tcp("h12", 5202, 16)}, []float64{22.5, 67.5}},
		{"weights, one host", weighted, nil, []traffic.Flow{tcp("h11", 5201, 16), tcp("h11", 5202, 1)}, []float64{22.5, 67.5}},
		{"flooder without agent, tcp first", floor60, []string{"h12"}, []traffic.Flow{oneTCP, flood}, []float64{60, 30}},
		{"flooder without agent, flood first", floor60, []string{"h12"}, []traffic.Flow{flood, oneTCP}, []float64{30, 60}},
		{"no agents", floor60, []string{"h11", "h12", "h21"}, []traffic.Flow{flood, oneTCP}, []float64{30, 60}},
	} {
		b.Run(c.name, func(b *testing.B) {
			r := up(b, uplink, c.services, c.agentless...)
			var results []func() []units.Rate
			for i, f := range c.flows {
				results = append(results, r.iperf(f, 15-2*i))
				time.Sleep(2 * time.Second)
			}
			var worst float64
			for i, result := range results {
				rates, promised := result()[4-2*i:][:10], mbit.Scale(c.promised[i])
				b.ReportMetric(ratio(traffic.Sum(rates)/10, promised), fmt.Sprintf("%c/promise", 'a'+c.flows[i].Port-5201))
				worst = max(worst, ratio(slices.Max(rates), promised)-1, 1-ratio(slices.Min(rates), promised))
			}
			b.ReportMetric(100*worst, "%-worst-second")
			b.ReportMetric(0, "ns/op")
		})
	}
}

// settle waits until a probe's rate over 100 ms is first within 10% of a rate.
func settle(t testing.TB, probe *traffic.Probe, rate units.Rate) {
	const step, steps = 10 * time.Millisecond, 10
	type sample struct {
		at    time.Time
		bytes units.Size
	}
	var samples []sample
	for start := time.Now(); time.Since(start) < 20*time.Second; time.Sleep(step) {
		now := sample{time.Now(), probe.Received()}
		samples = append(samples, now)
		if len(samples) > steps {
			then := samples[len(samples)-1-steps]
			if math.Abs(ratio((now.bytes-then.bytes).Per(now.at.Sub(then.at)), rate)-1) <= 0.1 {
				return
			}
		}
	}
	t.Fatalf("%+v never came to %v", probe.Flow, rate)
}

func reportTimes(b *testing.B, name string, times []time.Duration) {
	slices.Sort(times)
	b.ReportMetric(float64(times[len(times)/2].Milliseconds()), "ms-median-"+name)
	b.ReportMetric(float64(times[len(times)-1].Milliseconds()), "ms-worst-"+name)
	b.ReportMetric(0, "ns/op")
}

// BenchmarkApply moves a guarantee between two busy services ten times, and
// reports the time from the start of the request until both have their new rates.
func BenchmarkApply(b *testing.B) {
	r := up(b, uplink, floor60)
	tcp, udp := r.send(oneTCP), r.send(flood)
	r.expect(want{tcp: 60 * mbit, udp: 30 * mbit})
	var times []time.Duration
	for i := range 10 {
		guarantee := []units.Rate{80 * mbit, 50 * mbit}[i%2]
		start := time.Now()
		r.apply(fmt.Sprintf("{name: a, match: [{port: 5201}], rack: {floor: %v}}, {name: b, match: [{port: 5202}]}", guarantee))
		settle(b, tcp, guarantee)
		settle(b, udp, 90*mbit-guarantee)
		times = append(times, time.Since(start))
		time.Sleep(1300 * time.Millisecond)
	}
	reportTimes(b, "apply", times)
}
