package promise

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/report/insight"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

const mbit = units.Mbit

// A rack of 100 Mbit/s, whose rounds a test plays.
type rack struct {
	*testing.T
	policy *policy.Policy
	watch  Watch
	now    time.Time

	step       time.Duration // from one round to the next
	measuredAt time.Time     // zero for that of the round
	unlisted   []Unlisted
	portLoad   units.Rate
}

func newRack(t *testing.T, peakLoad, services string) *rack {
	p, _, err := policy.Check(document.File{Data: fmt.Appendf(nil, `{kind: topology, version: 1, peak_load: %s,
  racks: {name: r, rate: 100Mbit, hosts: [{name: h1, rate: 1Gbit}, {name: h2, rate: 1Gbit}]}}
---
{kind: policy, version: 1, services: [%s]}`, peakLoad, services)})
	if err != nil {
		t.Fatal(err)
	}
	return &rack{T: t, policy: p, now: time.Unix(1e9, 0), step: time.Second}
}

// A flow is a lane, by default one that receives from other racks.
type flow struct {
	dropped                            units.Rate
	host, service                      string
	usage                              units.Rate
	isHungry, inBursts, inRack, isSent bool
}

func hungry(host, service string, usage units.Rate) flow {
	return flow{host: host, service: service, usage: usage, isHungry: true}
}

func modest(host, service string, usage units.Rate) flow {
	return flow{host: host, service: service, usage: usage}
}

// round returns the breaches, as text.
func (r *rack) round(flows ...flow) (breaches []string) {
	r.now = r.now.Add(r.step)
	of := r.policy.Topology.Racks[0]
	round := Round{Rack: &insight.Rack{Of: of}, Policy: r.policy, Capacity: of.Capacities(), PortLoad: [2]units.Rate{policy.RX: r.portLoad}, PortLoadAt: r.now}
	round.Host = func(h *topology.Host) Host {
		known := Host{MeasuredAt: r.now, Capacity: h.Capacities(), HasAgent: true, Unlisted: r.unlisted}
		if !r.measuredAt.IsZero() {
			known.MeasuredAt = r.measuredAt
		}
		return known
	}
	for _, f := range flows {
		d := allocator.Demand{Host: r.policy.Topology.Host(f.host), Service: r.policy.Service(f.service), Direction: policy.RX, Rate: f.usage.Scale(1.07)}
		if f.isHungry {
			d.Rate = units.Unlimited
		}
		if f.isSent {
			d.Direction = policy.TX
		}
		d.InRack = f.inRack
		round.Dropped = append(round.Dropped, f.dropped)
		round.Sustained = append(round.Sustained, f.isHungry && !f.inBursts)
		round.Demands, round.Usage = append(round.Demands, d), append(round.Usage, f.usage)
	}
	var err error
	round.Allocations, err = new(allocator.Allocator).Allocate(r.policy, round.Demands)
	if err != nil {
		r.Fatal(err)
	}
	for _, b := range r.watch.Check(r.now, round) {
		breaches = append(breaches, b.Subject(of)+": "+b.String())
	}
	return breaches
}

// expectNone plays the same round some times.
func (r *rack) expectNone(rounds int, flows ...flow) {
	r.Helper()
	for i := range rounds {
		if breaches := r.round(flows...); len(breaches) > 0 {
			r.Fatalf("round %d: %q", i+1, breaches)
		}
	}
}

// expectAfter wants no breach for some rounds, and in the next just one, with some words.
func (r *rack) expectAfter(rounds int, words []string, flows ...flow) {
	r.Helper()
	r.expectNone(rounds, flows...)
	breaches := r.round(flows...)
	for _, word := range words {
		if len(breaches) != 1 || !strings.Contains(breaches[0], word) {
			r.Fatalf("%q is not in %q", word, breaches)
		}
	}
}

const (
	capped  = "{name: a, machine: {max: 20Mbit}}"
	floored = "{name: a, rack: {floor: 60Mbit}}"
)

var outside = []Unlisted{{Service: "default", Rate: 99 * mbit, Address: netip.MustParseAddr("192.0.2.7")}}

func TestAnExceededCapIsToldAndThenForgotten(t *testing.T) {
	r := newRack(t, "90%", capped)
	r.expectAfter(3, []string{"host h1: a receives 80Mbit, and should be held to 20Mbit by the machine max of a", "port 7655"}, hungry("h1", "a", 80*mbit))
	for second := 1; second < 10; second++ {
		r.expectAfter(0, []string{fmt.Sprintf("(until %ds ago)", second)}, hungry("h1", "a", 20*mbit))
	}
	r.expectNone(1, hungry("h1", "a", 20*mbit))
}

func TestWhatIsNoExcess(t *testing.T) {
	t.Run("a fifth", func(t *testing.T) {
		newRack(t, "90%", capped).expectNone(30, hungry("h1", "a", 24*mbit))
	})
	t.Run("bursts", func(t *testing.T) {
		r := newRack(t, "90%", capped)
		for range 10 {
			r.expectNone(3, hungry("h1", "a", 80*mbit))
			r.expectNone(1, hungry("h1", "a", 20*mbit))
		}
	})
	t.Run("a report that is only old", func(t *testing.T) {
		r := newRack(t, "90%", capped)
		r.measuredAt = r.now
		r.expectNone(30, hungry("h1", "a", 80*mbit))
	})
	t.Run("usage that follows a falling share", func(t *testing.T) {
		r := newRack(t, "90%", "{name: a, rack: {min: 88Mbit}}")
		for share := 80 * mbit; share > 5*mbit; share = share * 2 / 3 {
			r.expectNone(1, modest("h1", "a", (90*mbit-share).Scale(1/1.07)), hungry("h2", "default", share*3/2))
		}
	})
	t.Run("a sliver of a share", func(t *testing.T) {
		r := newRack(t, "90%", "{name: a, rack: {min: 90Mbit}}")
		r.expectNone(30, hungry("h1", "a", 89*mbit), hungry("h2", "default", mbit/2))
	})
	t.Run("what a max of 0 drops", func(t *testing.T) {
		newRack(t, "90%", "{name: a, machine: {max: 0}}").expectNone(30, hungry("h1", "a", 80*mbit))
	})
}

func TestAControllerThatIsBehindNeedsAsManyRounds(t *testing.T) {
	r := newRack(t, "90%", capped)
	r.step = 3 * time.Second
	r.expectAfter(3, []string{"a receives"}, hungry("h1", "a", 80*mbit))
}

func TestAnEndpointWithTwoLanes(t *testing.T) {
	lanes := func(across, within units.Rate) []flow {
		return []flow{hungry("h1", "a", across), {host: "h1", service: "a", usage: within, isHungry: true, inRack: true}}
	}
	// They share a machine's limit as their senders do, not equally.
	newRack(t, "90%", capped).expectNone(30, lanes(2*mbit, 18*mbit)...)
	newRack(t, "90%", capped).expectAfter(3, []string{"a receives 30Mbit"}, lanes(15*mbit, 15*mbit)...)
	newRack(t, "90%", "{name: a, rack: {max: 10Mbit}, machine: {max: 100Mbit}}").expectAfter(3, []string{"a receives 250Mbit"}, lanes(50*mbit, 200*mbit)...)
}

func TestASenderOverItsCap(t *testing.T) {
	newRack(t, "90%", capped).expectAfter(3, []string{"a sends 80Mbit", "parley doctor"}, flow{host: "h1", service: "a", usage: 80 * mbit, isHungry: true, isSent: true})
}

func TestThePolicysOwnBurstAndIntervalAreAllowed(t *testing.T) {
	newRack(t, "90%", "{name: a, machine: {max: 20Mbit}, burst: 75MB}").expectAfter(13, []string{"a receives"}, hungry("h1", "a", 80*mbit))
	newRack(t, "90%", "{name: a, machine: {max: 20Mbit}, meter_interval: 5s}").expectAfter(13, []string{"a receives"}, hungry("h1", "a", 80*mbit))
}

func TestASmallCapOnALargeHostIsWatchedToo(t *testing.T) {
	newRack(t, "90%", "{name: a, machine: {max: 100kbit}}").expectAfter(3, []string{"held to 100kbit"}, hungry("h1", "a", mbit/2))
}

func TestAHungryServiceUnderItsGuarantee(t *testing.T) {
	newRack(t, "90%", floored).expectAfter(4, []string{"rack r: a receives 30Mbit of its guaranteed 60Mbit", "no limit holds it"}, hungry("h1", "a", 30*mbit))
	newRack(t, "90%", "{name: a, machine: {min: 60Mbit}}").expectAfter(4, []string{"host h1: a receives 30Mbit"}, hungry("h1", "a", 30*mbit))
	newRack(t, "90%", "{name: p, services: ["+floored+"]}").expectAfter(4, []string{"rack r: p/a receives"}, hungry("h1", "p/a", 30*mbit))
}

func TestWhatIsNoMissedGuarantee(t *testing.T) {
	for name, tc := range map[string]struct {
		peakLoad, services string
		flows              []flow
	}{
		"nearly all of it":               {"90%", floored, []flow{hungry("h1", "a", 50*mbit), hungry("h2", "default", 30*mbit)}},
		"it wants little":                {"90%", floored, []flow{modest("h1", "a", mbit), hungry("h2", "default", 89*mbit)}},
		"another service is short":       {"90%", floored, []flow{modest("h1", "default", mbit), hungry("h2", "default", mbit)}},
		"its hosts want little":          {"90%", floored, []flow{modest("h1", "a", mbit), modest("h2", "a", mbit)}},
		"Parley fills the link":          {"100%", floored, []flow{modest("h1", "a", mbit), hungry("h2", "default", 99*mbit)}},
		"it is hungry in bursts":         {"90%", floored, []flow{{host: "h1", service: "a", usage: 20 * mbit, isHungry: true, inBursts: true}}},
		"the link is faster than stated": {"100%", floored, []flow{modest("h1", "a", mbit), hungry("h2", "default", 120*mbit)}},
		"it is idle":                     {"90%", floored, []flow{hungry("h2", "default", 100*mbit)}},
		"another host has the rest":      {"90%", floored, []flow{hungry("h1", "a", 10*mbit), hungry("h2", "a", 45*mbit)}},
		"its own max is lower":           {"90%", "{name: a, rack: {floor: 60Mbit}, machine: {max: 10Mbit}}", []flow{hungry("h1", "a", 10*mbit), hungry("h2", "default", 90*mbit)}},
	} {
		t.Run(name, func(t *testing.T) { newRack(t, tc.peakLoad, tc.services).expectNone(30, tc.flows...) })
	}
}

func TestAServiceThatLooksModestOnAnOverloadedLink(t *testing.T) {
	words := []string{"rack r: a receives", "of its guaranteed 60Mbit, while the link of rack r carries", "default receives 99Mbit on h2", "192.0.2.7"}
	flood := hungry("h2", "default", 99*mbit)
	for _, peakLoad := range []string{"90%", "100%"} {
		r := newRack(t, peakLoad, floored)
		r.unlisted = outside
		r.expectAfter(4, words, modest("h1", "a", mbit), flood)
	}

	t.Run("and falls silent between retries", func(t *testing.T) {
		r := newRack(t, "90%", floored)
		r.unlisted = outside
		r.expectNone(1, modest("h1", "a", mbit), flood)
		r.expectAfter(3, words, flood)
		for range 16 {
			r.round(flood)
		}
		r.expectNone(30, flood)
	})
	t.Run("that just the switch sees", func(t *testing.T) {
		r := newRack(t, "90%", floored)
		r.portLoad = 100 * mbit
		r.expectAfter(4, []string{"counted at no host"}, modest("h1", "a", mbit))
	})
}

func TestAFloodThatItsReceiverDropsStillFillsTheLink(t *testing.T) {
	r := newRack(t, "90%", floored)
	r.unlisted = outside
	flood := hungry("h2", "default", 30*mbit)
	flood.dropped = 69 * mbit
	r.expectAfter(4, []string{"default receives 99Mbit on h2", "do not slow down although h2 drops 69Mbit"}, modest("h1", "a", mbit), flood)
}
