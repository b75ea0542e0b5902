// Package demo shows what Parley does for a shared uplink, with real traffic in a lab.
package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/examples"
	"github.com/parley-sdn/parley/internal/traffic"
	"github.com/parley-sdn/parley/lab"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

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

	probes  []*traffic.Probe // by service
	results []Result
}

var services = []string{"storage", "batch"}

var flows = []traffic.Flow{
	{From: "h11", To: "h21", Port: 5201, TCP: 1},
	{From: "h12", To: "h21", Port: 5202, UDP: 150 * units.Mbit},
}

// Run takes four phases of the given length, and writes the rates to live each second.
func Run(ctx context.Context, live io.Writer, phase time.Duration) (results []Result, err error) {
	d := &demo{live: live, length: phase, files: []document.File{{Name: "uplink.yaml", Data: []byte(examples.Uplink)}}}
	if d.lab, err = lab.Up(ctx, lab.Config{Name: "demo", Files: d.files, Plain: true}); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, d.lab.Down()) }()
	fmt.Fprint(live, introduction)

	for _, flow := range flows {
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
	err = cmp.Or(d.phase(ctx, "with Parley", true, true), d.phase(ctx, "storage idle", false, true), d.phase(ctx, "batch idle", true, false))
	return d.results, err
}

// phase measures over its last two thirds.
func (d *demo) phase(ctx context.Context, name string, active ...bool) error {
	for i, probe := range d.probes {
		if err := cmp.Or(ctx.Err(), probe.Send(active[i])); err != nil {
			return err
		}
	}
	fmt.Fprintf(d.live, "\n%s\n", name)
	second, whole := traffic.Watch(d.probes...), traffic.Watch(d.probes...)
	for elapsed, seconds := 1, int(d.length/time.Second); elapsed <= seconds; elapsed++ {
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
			return ctx.Err()
		}
		if elapsed == seconds/3 {
			whole()
		}
		rates := second()
		fmt.Fprintf(d.live, "  storage %5.1f  batch %5.1f Mbit  |%-52s|\n", mbit(rates[0]), mbit(rates[1]), bar("#", rates[0])+bar(".", rates[1]))
	}
	return d.record(name, active, whole())
}

// record takes the promise from the policy, not from the controller under test.
func (d *demo) record(name string, active []bool, measured []units.Rate) error {
	p, _, err := policy.Check(d.files...)
	if err != nil {
		return err
	}
	demands := make([]allocator.Demand, len(services))
	for i, service := range services {
		if demands[i] = (allocator.Demand{Host: p.Topology.Host(flows[i].From), Service: p.Service(service)}); active[i] {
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

func bar(mark string, r units.Rate) string { return strings.Repeat(mark, int(mbit(r)/2+0.5)) }
