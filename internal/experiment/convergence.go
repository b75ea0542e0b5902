package experiment

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/parley-sdn/parley/internal/layout"
	"github.com/parley-sdn/parley/internal/traffic"
	"github.com/parley-sdn/parley/units"
)

// step starts and stops a TCP flow with a floor of 60, beside a flood, on an uplink of which 90 are handed out.
var step = Experiment{
	Name: "step", Title: "A guaranteed flow starts and stops beside a flood", X: "time (ms)", Y: "steps done by then (%)", Schemes: []Scheme{Paper, Parley}, takes: 80 * time.Second,
	measure: func(t *trial) {
		t.up(layout.LeafSpine(2, 2, 1, "100Mbit"), setup{policy: policyOf("rack: {floor: 60Mbit}", "")})
		probes := t.open(traffic.Flow{From: "h1-1", To: "h2-1", Port: portA, TCP: 1}, traffic.Flow{From: "h1-2", To: "h2-2", Port: portB, UDP: 150 * mbit})
		t.send(true, probes[1])
		t.wait(2 * time.Second)
		times, random := map[string][]time.Duration{}, rand.New(rand.NewPCG(1, 1))
		for n := range scaled(t, 20) {
			t.say("step %d", n+1)
			for i, name := range []string{"guarantee reached", "freed bandwidth used"} {
				start := time.Now()
				t.send(i == 0, probes[0])
				times[name] = append(times[name], t.reach(probes[i], []units.Rate{54 * mbit, (30 + 54) * mbit}[i]).Sub(start))
				t.wait(time.Second + time.Duration(random.Float64()*float64(time.Second))) // so that steps fall anywhere between rounds
			}
		}
		for _, name := range []string{"guarantee reached", "freed bandwidth used"} {
			slices.Sort(times[name])
			for i, d := range times[name] {
				t.point(name, inMS(d), 100*float64(i+1)/float64(len(times[name])))
			}
			t.figure(name+", median (ms)", inMS(traffic.Percentile(times[name], 50)))
			t.figure(name+", worst (ms)", inMS(traffic.Percentile(times[name], 100)))
		}
	},
}

// reach returns the end of the first 50 ms over which a probe has a rate, or gives up after 20 s.
func (t *trial) reach(probe *traffic.Probe, rate units.Rate) time.Time {
	const sample, window = 10 * time.Millisecond, 5
	var laps []func() []units.Rate
	for start := time.Now(); time.Since(start) < 20*time.Second; t.wait(sample) {
		if laps = append(laps, traffic.Watch(probe)); len(laps) > window && laps[len(laps)-1-window]()[0] >= rate {
			break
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
				if left[i]--; left[i] < 0 {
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
		if laps = append(laps, traffic.Watch(probes...)); n >= window {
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
