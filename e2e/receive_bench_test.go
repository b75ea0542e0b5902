package e2e

import (
	"math"
	"regexp"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/parley-sdn/parley/internal/experiment/layout"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/units"
)

// measure waits for 3 s, and returns the probes' rates over the next 8.
func measure(probes ...*traffic.Probe) []units.Rate {
	time.Sleep(3 * time.Second)
	lap := traffic.Watch(probes...)
	time.Sleep(8 * time.Second)
	return lap()
}

// intervalsToSettle counts the intervals before the first five in a row over
// which the total is within 10% of a rate, and each sender within 25% of its part.
func intervalsToSettle(interval time.Duration, total units.Rate, probes []*traffic.Probe) float64 {
	const window = 5
	var laps []func() []units.Rate
	for start := time.Now(); len(laps) < 200; time.Sleep(time.Until(start.Add(time.Duration(len(laps)) * interval))) {
		laps = append(laps, traffic.Watch(probes...))
		if len(laps) <= window {
			continue
		}
		rates, part := laps[len(laps)-1-window](), total/units.Rate(len(probes))
		if math.Abs(ratio(traffic.Sum(rates), total)-1) <= 0.1 && ratio(slices.Min(rates), part) >= 0.75 && ratio(slices.Max(rates), part) <= 1.25 {
			break
		}
	}
	return float64(len(laps) - 1 - window)
}

// BenchmarkFanIn has 12 senders, UDP and TCP, and one endpoint with an rx max of 50Mbit.
func BenchmarkFanIn(b *testing.B) {
	const interval = 24 * time.Millisecond // the meter's, at this rate
	r := up(b, layout.FanIn(12, "200Mbit", "200Mbit"), capped)
	probes := r.mixed(1, 12, "d1", 5000, 30*mbit)
	time.Sleep(2 * time.Second)
	sent := func() (bytes units.Size) {
		const frameSize = 134
		accepted := regexp.MustCompile(`parley_agent_feedback_total{verdict="accepted"} (\d+)`)
		for _, probe := range probes {
			messages, err := strconv.Atoi(accepted.FindStringSubmatch(r.agentMetrics(probe.From))[1])
			must(b, err)
			bytes += frameSize * units.Size(messages)
		}
		return bytes
	}
	lost, told, start := r.lost(), sent(), time.Now()
	rates := measure(probes...)
	b.ReportMetric(ratio((sent()-told).Per(time.Since(start)), units.Kbit), "kbit/s-feedback")
	b.ReportMetric(100*float64(r.lost()-lost)/float64(traffic.Sum(rates).Over(time.Since(start))/1514), "%-lost")
	b.ReportMetric(ratio(traffic.Sum(rates), 50*mbit), "total/max")
	b.ReportMetric(traffic.Jain(rates...), "jain")

	var leave, join []float64
	for range 9 {
		r.stop(probes[4:]...)
		leave = append(leave, intervalsToSettle(interval, 50*mbit, probes[:4]))
		time.Sleep(time.Second)
		for _, probe := range probes[4:] {
			must(b, probe.Send(true))
		}
		join = append(join, intervalsToSettle(interval, 50*mbit, probes))
		time.Sleep(time.Second)
	}
	for name, counts := range map[string][]float64{"leave": leave, "join": join} {
		slices.Sort(counts)
		b.ReportMetric(counts[len(counts)/2], "intervals-median-"+name)
		b.ReportMetric(slices.Max(counts), "intervals-worst-"+name)
	}

	r.apply("{" + serviceA + ", machine: {rx: {max: 50Mbit}}, overrides: [{hosts: [s5, s6, s7, s8], machine: {weight: 2}}]}")
	rates = measure(probes...)
	b.ReportMetric(ratio(traffic.Sum(rates[4:8]), traffic.Sum(rates[:4])+traffic.Sum(rates[8:]))*2, "weight2/weight1")
	b.ReportMetric(0, "ns/op")
}

// BenchmarkTwoServices has one receiver, with one service of 1 sender and one of 10.
func BenchmarkTwoServices(b *testing.B) {
	r := up(b, layout.FanIn(11, "200Mbit", "100Mbit"), "{"+serviceA+"}, {"+serviceB+"}")
	rates := measure(append(r.mixed(1, 10, "d1", 5000, 20*mbit), r.send(traffic.Flow{From: "s11", To: "d1", Port: 5100, TCP: 1}))...)
	b.ReportMetric(ratio(traffic.Sum(rates[:10]), 45*mbit), "ten/share")
	b.ReportMetric(ratio(rates[10], 45*mbit), "one/share")
	b.ReportMetric(0, "ns/op")
}

// BenchmarkBystander pings across a downlink that is flooded at 150%.
func BenchmarkBystander(b *testing.B) {
	const pings = 3000
	without, with := floodAndPing(b, pings)
	b.ReportMetric(traffic.Percentile(without, 99).Seconds()*1000, "ms-p99-without")
	b.ReportMetric(traffic.Percentile(with, 50).Seconds()*1000, "ms-p50-with")
	b.ReportMetric(traffic.Percentile(with, 99).Seconds()*1000, "ms-p99-with")
	b.ReportMetric(float64(traffic.Percentile(with, 99))/float64(traffic.Percentile(without, 99)), "with/without")
	b.ReportMetric(100-100*float64(len(without))/pings, "%-lost-without")
	b.ReportMetric(100-100*float64(len(with))/pings, "%-lost-with")
	b.ReportMetric(0, "ns/op")
}
