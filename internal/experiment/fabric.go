package experiment

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/parley-sdn/parley/internal/experiment/layout"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/units"
)

// fabric is the paper's experiment with a moving cap. Each rack sends UDP to a random other one,
// 400 Mbit/s in all, and every second rack turns on and off for 1 to 3 s at a time.
var fabric = Experiment{
	Name:    "fabric",
	Title:   "One tenant under a fabric-wide cap",
	X:       "time (s)",
	Y:       "rate (Mbit/s)",
	Schemes: []Scheme{TC, Paper, Parley},
	takes:   60 * time.Second,
	panels:  true,
	measure: measureFabric,
}

// fabricCaps are the values that the cap takes in turn.
var fabricCaps = []units.Rate{20 * mbit, 50 * mbit, 100 * mbit, 150 * mbit, 20 * mbit, 100 * mbit}

func measureFabric(t *trial) {
	const offered, firstCap, settling = 400 * mbit, 10 * mbit, 5 * time.Second
	senders := names("h%d-1", t.Racks)
	random := rand.New(rand.NewPCG(1, 1))
	capped := func(rate units.Rate) setup {
		return setup{
			policy: policyOf(fmt.Sprintf("fabric: {tx: {max: %v}}", rate), ""),
			limits: []limit{{port: portA, rate: rate, senders: senders}},
		}
	}
	t.up(layout.LeafSpine(t.Racks, 1, 1, "300Mbit"), capped(firstCap))
	var probes []*traffic.Probe
	for i, from := range senders {
		distance := 1 + random.IntN(t.Racks-1)
		to := senders[(i+distance)%t.Racks]
		flow := traffic.Flow{From: from, To: to, Port: portA + uint16(i), UDP: offered / units.Rate(t.Racks)}
		probes = append(probes, t.start(flow)...)
	}
	toggle := t.onOff(probes, random)
	t.wait(settling)
	var score capScore
	origin := time.Now()
	for _, rate := range fabricCaps {
		t.say("a cap of %v", rate)
		start := time.Now()
		t.set(capped(rate))
		score.follow(t, origin, start, rate, probes, toggle)
	}
	t.figure("seconds within 10% of the cap (%)", 100*score.good/score.windows)
	t.figure("mean of the cap (%)", 100*score.ratioSum/score.windows)
	t.figure("slowest step (s)", score.slowest.Seconds())
}

// onOff returns a function to call at each sample, which turns every second probe off and on at random times.
// All probes must be sending at first.
func (t *trial) onOff(probes []*traffic.Probe, random *rand.Rand) func() {
	const leastSamples, spread = 4, 8 // which make 1 to 3 s
	sending := slices.Repeat([]bool{true}, len(probes))
	samplesLeft := make([]int, len(probes))
	return func() {
		for i := 1; i < len(probes); i += 2 {
			samplesLeft[i]--
			if samplesLeft[i] < 0 {
				sending[i] = !sending[i]
				samplesLeft[i] = leastSamples + random.IntN(spread)
				t.send(sending[i], probes[i])
			}
		}
	}
}

// A capScore says how closely the traffic has followed the cap, over overlapping windows of one second.
type capScore struct {
	windows  float64 // how many were measured
	good     float64 // how many of them were within 10% of the cap
	ratioSum float64 // the sum of their rates, each as a fraction of its cap
	// slowest is the longest time from a change of the cap to the end of the first window from which on all are good.
	slowest time.Duration
}

// follow measures the traffic under one cap, which was requested at start. The plot's time counts from origin.
func (c *capScore) follow(t *trial, origin, start time.Time, limit units.Rate, probes []*traffic.Probe, toggle func()) {
	const (
		sample        = 250 * time.Millisecond
		window        = 4 // samples
		windowsPerCap = 28
		tolerance     = 0.1
	)
	var laps []func() []units.Rate // one starts at each sample, and is read a window later
	for n := range window + scaled(t, windowsPerCap) {
		laps = append(laps, traffic.Watch(probes...))
		if n >= window {
			rate := traffic.Sum(laps[n-window]())
			t.point("cap", time.Since(origin).Seconds(), inMbit(limit))
			t.point("tenant", time.Since(origin).Seconds(), inMbit(rate))
			ratio := float64(rate) / float64(limit)
			c.windows++
			c.ratioSum += ratio
			c.slowest = max(c.slowest, window*sample)
			if math.Abs(ratio-1) <= tolerance {
				c.good++
			} else {
				c.slowest = max(c.slowest, time.Since(start)+sample)
			}
		}
		toggle()
		nextSample := start.Add(time.Duration(n+1) * sample)
		t.wait(time.Until(nextSample))
	}
}
