package e2e

import (
	"flag"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/traffic"
	"github.com/parley-sdn/parley/lab"
	"github.com/parley-sdn/parley/units"
)

var bridges = flag.Int("bridges", 100, "the size of BenchmarkFabric")

// BenchmarkFabric is the paper's fabric experiment. Each rack sends UDP to a random
// other, 400Mbit in all; every second one is on and off for 1 to 3 s at a time.
// For each cap, it finds the end of the first second from which on every second's total is within 10%.
func BenchmarkFabric(b *testing.B) {
	const step, window, length = 250 * time.Millisecond, 4, 32
	racks, random := *bridges-1, rand.New(rand.NewPCG(1, 1))
	tenant := func(limit units.Rate) string {
		return fmt.Sprintf("{name: tenant, match: [{protocol: udp, peer_port: 4096-8191}], fabric: {tx: {max: %v}}}", limit)
	}
	r := up(b, leafSpine(racks, 1, 1, "300Mbit"), tenant(10*mbit))
	var probes []*traffic.Probe
	for from := range racks {
		to := (from + 1 + random.IntN(racks-1)) % racks
		probes = append(probes, r.send(traffic.Flow{From: fmt.Sprintf("h%d-1", from+1), To: fmt.Sprintf("h%d-1", to+1), Port: 5000 + uint16(from), UDP: 400 * mbit / units.Rate(racks)}))
	}
	on, left := slices.Repeat([]bool{true}, racks), make([]int, racks)
	toggle := func() {
		for i := 1; i < racks; i += 2 {
			if left[i]--; left[i] < 0 {
				on[i], left[i] = !on[i], 4+random.IntN(8)
				must(b, probes[i].Send(on[i]))
			}
		}
	}
	time.Sleep(5 * time.Second)
	var worst time.Duration
	for i, limit := range []units.Rate{20 * mbit, 50 * mbit, 100 * mbit, 150 * mbit, 20 * mbit, 100 * mbit} {
		start, settled := time.Now(), window*step
		_, err := r.Client().Apply(b.Context(), api.Write{}, services(tenant(limit)))
		must(b, err)
		var laps []func() []units.Rate
		var totals []int
		for n := range length {
			if laps = append(laps, traffic.Watch(probes...)); n >= window {
				total := sum(laps[n-window]())
				if totals = append(totals, int(total/mbit)); math.Abs(ratio(total, limit)-1) > 0.1 {
					settled = time.Since(start) + step
				}
			}
			toggle()
			time.Sleep(time.Until(start.Add(time.Duration(n+1) * step)))
		}
		b.Log(limit, totals)
		b.ReportMetric(settled.Seconds(), fmt.Sprintf("s-step%d-%v", i+1, limit))
		worst = max(worst, settled)
	}
	b.ReportMetric(worst.Seconds(), "s-worst")
	b.ReportMetric(0, "ns/op")
}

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
			fits = math.Abs(ratio(sum(rates[:17]), 30*mbit)-1) <= 0.1 && math.Abs(ratio(rates[17], 15*mbit)-1) <= 0.1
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
			if r.expect(want{tcp: 60 * mbit, udp: 30 * mbit}); agentless == nil {
				must(b, r.StopAgent("h2-1", syscall.SIGKILL))
			}
			var rates []units.Rate
			for lap := traffic.Watch(tcp); len(rates) < 12; rates = append(rates, lap()[0]) {
				time.Sleep(time.Second)
			}
			b.ReportMetric(ratio(sum(rates)/12, 60*mbit), "mean/guarantee")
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
