package e2e

import (
	"maps"
	"math"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/lab"
	"github.com/parley-sdn/parley/units"
)

// BenchmarkLinkCut cuts one of the receiving rack's two links under load, five times.
// It reports when each of 16 thin UDP flows has arrived again, and when both services have their new shares.
func BenchmarkLinkCut(b *testing.B) {
	r, first, second := twoSpines(b)
	var thin []*traffic.Probe
	for i := range uint16(16) {
		thin = append(thin, r.send(traffic.Flow{From: "h1-1", To: "h2-1", Port: 5010 + i, UDP: 200 * units.Kbit}))
	}
	var flowing, shared []time.Duration
	for range 5 {
		time.Sleep(4 * time.Second)
		start := time.Now()
		r.run(lab.Switches, "ip link set spine1+2 down")
		time.Sleep(50 * time.Millisecond) // what was past the cut has arrived
		silent := map[*traffic.Probe]units.Size{}
		for _, probe := range thin {
			silent[probe] = probe.Received()
		}
		for ; len(silent) > 0 && time.Since(start) < 10*time.Second; time.Sleep(5 * time.Millisecond) {
			maps.DeleteFunc(silent, func(probe *traffic.Probe, before units.Size) bool { return probe.Received() > before })
		}
		flowing = append(flowing, time.Since(start))
		for fits := false; !fits && time.Since(start) < 10*time.Second; {
			lap := traffic.Watch(slices.Concat(thin, []*traffic.Probe{first, second})...)
			time.Sleep(250 * time.Millisecond)
			rates := lap()
			fits = math.Abs(ratio(traffic.Sum(rates[:17]), 30*mbit)-1) <= 0.1 && math.Abs(ratio(rates[17], 15*mbit)-1) <= 0.1
		}
		shared = append(shared, time.Since(start))
		r.run(lab.Switches, "ip link set spine1+2 up")
	}
	reportTimes(b, "flowing", flowing)
	reportTimes(b, "shared", shared)
}

// BenchmarkStranger reports on a guaranteed flow's mean and worst second, over 12 s.
func BenchmarkStranger(b *testing.B) {
	for name, agentless := range map[string][]string{"no agent": {"h2-1"}, "agent killed": nil} {
		b.Run(name, func(b *testing.B) {
			r, tcp, udp := stranger(b, agentless...)
			r.expect(want{tcp: 60 * mbit, udp: 30 * mbit})
			if agentless == nil {
				must(b, r.StopAgent("h2-1", syscall.SIGKILL))
			}
			var rates []units.Rate
			for lap := traffic.Watch(tcp); len(rates) < 12; rates = append(rates, lap()[0]) {
				time.Sleep(time.Second)
			}
			b.ReportMetric(ratio(traffic.Sum(rates)/12, 60*mbit), "mean/guarantee")
			b.ReportMetric(ratio(slices.Min(rates), 60*mbit), "worst/guarantee")
			b.ReportMetric(0, "ns/op")
		})
	}
}

// BenchmarkChurn changes a meter that a flood meets once a second.
func BenchmarkChurn(b *testing.B) {
	b.ReportMetric(churn(b, 16), "passed/allowed")
	b.ReportMetric(0, "ns/op")
}
