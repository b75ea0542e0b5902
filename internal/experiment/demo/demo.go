// Package demo shows what Parley does for a shared uplink, with real traffic in a lab.
//
// A TCP flow with a guarantee competes with a UDP flood: first without Parley,
// then with it, and then each sends alone. For each phase, the demo compares the
// measured rates with what the policy promises. It needs root, and a machine
// that is too slow for the uplink's rate measures less than is promised.
package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"time"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/examples"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/lab"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// Uplink is the rate of the link in examples.Uplink. The texts and flows here are written for it.
const Uplink = 100 * units.Mbit

const introduction = `Two hosts share a rack's uplink of 100Mbit, of which Parley hands out 90%.
  storage  one TCP flow from h11, with a floor of 60Mbit
  batch    a UDP flood of 150Mbit from h12
Rates are Ethernet frames, counted at the receiver in the other rack.
`

// Result is what one phase promised and measured, for storage and for batch.
type Result struct {
	Phase    string       `json:"phase"`
	Services []Comparison `json:"services"`
}

// Comparison is one service in one phase.
type Comparison struct {
	Service  string     `json:"service"`
	Promised units.Rate `json:"promised_bps"`
	Measured units.Rate `json:"measured_bps"`
}

type demo struct {
	lab    *lab.Lab
	files  []document.File
	live   io.Writer
	length time.Duration // of a phase
	scale  float64       // of all rates

	probes  []*traffic.Probe // by service
	results []Result
}

// services and flows are parallel: each service sends one flow.
var services = []string{"storage", "batch"}

var flows = []traffic.Flow{
	{From: "h11", To: "h21", Port: 5201, TCP: 1},
	{From: "h12", To: "h21", Port: 5202, UDP: 150 * units.Mbit},
}

var ratePattern = regexp.MustCompile(`\d+Mbit`)

// scaled returns a text with each of its rates scaled.
func (d *demo) scaled(text string) string {
	return ratePattern.ReplaceAllStringFunc(text, func(written string) string {
		rate, _ := units.ParseRate(written) // the pattern allows nothing else
		return rate.Scale(d.scale).String()
	})
}

// Run takes four phases of the given length, and writes the rates to live each second. All rates are in proportion to uplink.
func Run(ctx context.Context, live io.Writer, phase time.Duration, uplink units.Rate) (results []Result, err error) {
	d := &demo{live: live, length: phase, scale: float64(uplink) / float64(Uplink)}
	d.files = []document.File{{Name: "uplink.yaml", Data: []byte(d.scaled(examples.Uplink))}}
	d.lab, err = lab.Up(ctx, lab.Config{Name: "demo", Files: d.files, Plain: true})
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, d.lab.Down()) }()
	fmt.Fprint(live, d.scaled(introduction))

	for _, flow := range flows {
		flow.UDP = flow.UDP.Scale(d.scale)
		probe, err := traffic.Open(d.lab, flow)
		if err != nil {
			return nil, err
		}
		defer probe.Close()
		d.probes = append(d.probes, probe)
	}
	if err := d.phase(ctx, "without Parley", true, true); err != nil {
		return nil, err
	}
	if err := d.lab.Start(ctx); err != nil {
		return nil, err
	}
	fmt.Fprintf(live, "\nParley has started. Watch the dashboard at %s/, or try: parley explain batch --server %[1]s\n", d.lab.Client().Server)
	err = cmp.Or(
		d.phase(ctx, "with Parley", true, true),
		d.phase(ctx, "storage idle", false, true),
		d.phase(ctx, "batch idle", true, false),
	)
	return d.results, err
}

// phase runs the flows of the services that are active, and prints their rates each second.
// Its result covers the last two thirds, when the rates have settled.
func (d *demo) phase(ctx context.Context, name string, active ...bool) error {
	for i, probe := range d.probes {
		if err := cmp.Or(ctx.Err(), probe.Send(active[i])); err != nil {
			return err
		}
	}
	fmt.Fprintf(d.live, "\n%s\n", name)
	secondLap := traffic.Watch(d.probes...)
	phaseLap := traffic.Watch(d.probes...)
	seconds := int(d.length / time.Second)
	for elapsed := 1; elapsed <= seconds; elapsed++ {
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
			return ctx.Err()
		}
		if elapsed == seconds/3 {
			phaseLap() // discards the first third
		}
		rates := secondLap()
		storage, batch := rates[0], rates[1]
		bars := d.bar("#", storage) + d.bar(".", batch)
		fmt.Fprintf(d.live, "  storage %5.1f  batch %5.1f Mbit  |%-52s|\n", mbit(storage), mbit(batch), bars)
	}
	return d.record(name, active, phaseLap())
}

// record adds a phase's result. It computes the promised rates from the policy, not from the controller under test.
func (d *demo) record(name string, active []bool, measured []units.Rate) error {
	p, _, err := policy.Check(d.files...)
	if err != nil {
		return err
	}
	demands := make([]allocator.Demand, len(services))
	for i, service := range services {
		demands[i] = allocator.Demand{Host: p.Topology.Host(flows[i].From), Service: p.Service(service)}
		if active[i] {
			demands[i].Rate = units.Unlimited
		}
	}
	promised, err := new(allocator.Allocator).Allocate(p, demands)
	result := Result{Phase: name}
	for i, a := range promised {
		result.Services = append(result.Services, Comparison{services[i], a.Rate, measured[i]})
	}
	d.results = append(d.results, result)
	return err
}

func mbit(r units.Rate) float64 { return float64(r) / float64(units.Mbit) }

// bar draws a rate as a row of marks.
func (d *demo) bar(mark string, r units.Rate) string {
	const mbitPerMark = 2 // before scaling, so the whole uplink has 50 marks
	marks := mbit(r) / d.scale / mbitPerMark
	return strings.Repeat(mark, int(marks+0.5))
}
