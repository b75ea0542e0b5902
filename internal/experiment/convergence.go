package experiment

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/parley-sdn/parley/internal/experiment/layout"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/units"
)

// step starts and stops a TCP flow with a floor of 60, beside a flood, on an uplink of which 90 are handed out.
var step = Experiment{
	Name: "step", Title: "A guaranteed flow starts and stops beside a flood", X: "time (ms)", Y: "steps done by then (%)", Schemes: []Scheme{Paper, Parley}, takes: 200 * time.Second, panels: true, cumulative: true,
	measure: func(t *trial) {
		topology := layout.LeafSpine(2, 2, 1, "100Mbit")
		t.up(topology, setup{policy: policyOf("rack: {floor: 60Mbit}", "")})
		probes := t.open(traffic.Flow{From: "h1-1", To: "h2-1", Port: portA, TCP: 1, Congestion: "cubic"}, traffic.Flow{From: "h1-2", To: "h2-2", Port: portB, UDP: 150 * mbit})
		t.send(true, probes[1])
		t.steps("with ECN", probes[0], probes[1])
		t.check(t.lab.Apply(t.ctx, t.tuned(topology, "mark_ect: false")))
		t.steps("no ECN", probes[0], probes[1])
	},
}

func (t *trial) steps(label string, flow, flood *traffic.Probe) {
	t.wait(2 * time.Second)
	var wakes, stops []time.Duration
	random := rand.New(rand.NewPCG(1, 1))
	step := func(active bool, watched *traffic.Probe, rate units.Rate) time.Duration {
		defer t.wait(time.Second + time.Duration(random.Float64()*float64(time.Second))) // so that steps fall anywhere between rounds
		start := time.Now()
		t.send(active, flow)
		return t.reach(watched, rate).Sub(start)
	}
	for n := range scaled(t, 20) {
		t.say("%s, step %d", label, n+1)
		wakes, stops = append(wakes, step(true, flow, 54*mbit)), append(stops, step(false, flood, (30+54)*mbit))
	}
	t.spread(label+": guarantee reached", wakes)
	t.spread(label+": freed bandwidth used", stops)
}

func (t *trial) spread(name string, times []time.Duration) {
	slices.Sort(times)
	for i, d := range times {
		t.point(name, inMS(d), 100*float64(i+1)/float64(len(times)))
	}
	t.figure(name+", median (ms)", inMS(traffic.Percentile(times, 50)))
	t.figure(name+", worst (ms)", inMS(traffic.Percentile(times, 100)))
}

// reach returns the end of the first 50 ms over which a probe has a rate that it then keeps
// for 250 ms, since a burst or a swing would pass for it. It gives up after 20 s.
func (t *trial) reach(probe *traffic.Probe, rate units.Rate) (reached time.Time) {
	const sample, window, keep = 10 * time.Millisecond, 5, 250 * time.Millisecond
	var laps []func() []units.Rate
	for start := time.Now(); time.Since(start) < 20*time.Second; t.wait(sample) {
		laps = append(laps, traffic.Watch(probe))
		if len(laps) <= window || laps[len(laps)-1-window]()[0] < rate {
			reached = time.Time{}
			continue
		}
		reached = cmp.Or(reached, time.Now())
		if time.Since(reached) >= keep {
			return reached
		}
	}
	return time.Now()
}

// fabric is the paper's. Each rack sends UDP to a random other, 400 in all, and every second one is on and off for 1 to 3 s at a time.
var fabric = Experiment{
	Name: "fabric", Title: "One tenant under a fabric-wide cap", X: "time (s)", Y: "rate (Mbit/s)", Schemes: []Scheme{TC, Paper, Parley}, takes: 60 * time.Second, panels: true,
	measure: func(t *trial) {
		senders, random := names("h%d-1", t.Racks), rand.New(rand.NewPCG(1, 1))
		capped := func(rate units.Rate) setup {
			return setup{policy: policyOf(fmt.Sprintf("fabric: {tx: {max: %v}}", rate), ""), limits: []limit{{port: portA, rate: rate, senders: senders}}}
		}
		t.up(layout.LeafSpine(t.Racks, 1, 1, "300Mbit"), capped(10*mbit))
		var probes []*traffic.Probe
		for i, from := range senders {
			to := senders[(i+1+random.IntN(t.Racks-1))%t.Racks]
			probes = append(probes, t.send(true, t.open(traffic.Flow{From: from, To: to, Port: portA + uint16(i), UDP: 400 * mbit / units.Rate(t.Racks)})...)...)
		}
		on, left := slices.Repeat([]bool{true}, t.Racks), make([]int, t.Racks)
		toggle := func() {
			for i := 1; i < t.Racks; i += 2 {
				left[i]--
				if left[i] < 0 {
					on[i], left[i] = !on[i], 4+random.IntN(8)
					t.send(on[i], probes[i])
				}
			}
		}
		t.wait(5 * time.Second)
		var total tally
		for origin, i := time.Now(), 0; i < len(caps); i++ {
			t.say("a cap of %v", caps[i])
			start := time.Now()
			t.set(capped(caps[i]))
			total.follow(t, origin, start, caps[i], probes, toggle)
		}
		t.figure("seconds within 10% of the cap (%)", 100*total.good/total.seconds)
		t.figure("mean of the cap (%)", 100*total.sum/total.seconds)
		t.figure("slowest step (s)", total.slowest.Seconds())
	},
}

var caps = []units.Rate{20 * mbit, 50 * mbit, 100 * mbit, 150 * mbit, 20 * mbit, 100 * mbit}

// A tally is of overlapping seconds, four to each one.
type tally struct {
	seconds, good, sum float64
	// slowest is from a request to the end of the first second from which on all are good.
	slowest time.Duration
}

func (c *tally) follow(t *trial, origin, start time.Time, limit units.Rate, probes []*traffic.Probe, toggle func()) {
	const sample, window = 250 * time.Millisecond, 4
	var laps []func() []units.Rate
	for n := range window + scaled(t, 28) {
		laps = append(laps, traffic.Watch(probes...))
		if n >= window {
			rate := traffic.Sum(laps[n-window]())
			t.point("cap", time.Since(origin).Seconds(), inMbit(limit))
			t.point("tenant", time.Since(origin).Seconds(), inMbit(rate))
			c.seconds, c.sum, c.slowest = c.seconds+1, c.sum+float64(rate)/float64(limit), max(c.slowest, window*sample)
			if math.Abs(float64(rate)/float64(limit)-1) <= 0.1 {
				c.good++
			} else {
				c.slowest = max(c.slowest, time.Since(start)+sample)
			}
		}
		toggle()
		t.wait(time.Until(start.Add(time.Duration(n+1) * sample)))
	}
}
