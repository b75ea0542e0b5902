package experiment

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/lab"
	"github.com/parley-sdn/parley/units"
)

const mbit = units.Mbit

// The two services are known by their receivers' ports, of which each has 256.
const portA, portB = 0x1000, 0x1100

// policyOf gives the two services their shares.
func policyOf(a, b string) string {
	return fmt.Sprintf("{kind: policy, version: 1, services: [{name: a, match: {port: %d-%d}, %s}, {name: b, match: {port: %d-%d}, %s}]}", portA, portA+255, a, portB, portB+255, b)
}

// A trial is an experiment under one scheme. Its methods end it at the first error, as those of a test do.
type trial struct {
	Options
	ctx    context.Context
	scheme Scheme
	label  string
	result *Result

	lab     *lab.Lab
	closers []func()
	shaped  bool // fixed limits are in place
}

type abort struct{ error }

func (t *trial) check(err error) {
	if err != nil {
		panic(abort{err})
	}
}

func (t *trial) run(measure func(*trial)) (err error) {
	defer func() {
		cause := recover()
		for _, closer := range slices.Backward(t.closers) {
			closer()
		}
		if t.lab != nil {
			err = t.lab.Down()
		}
		if failure, aborted := cause.(abort); aborted {
			err = errors.Join(failure.error, err)
		} else if cause != nil {
			panic(cause)
		}
	}()
	measure(t)
	return nil
}

// A setup says the same thing in the terms of each scheme.
type setup struct {
	policy  string
	machine string // the part of the policy that hosts can keep alone; none if empty
	limits  []limit
}

// tuned gives a topology, which is a flow mapping, some settings and those of the scheme.
func (t *trial) tuned(topology string, settings ...string) document.File {
	if t.scheme == Paper {
		settings = append(settings, "fabric_period: 10s", "triggered_rounds: false")
	}
	return document.File{Name: "topology", Data: []byte(strings.Replace(topology, "{", "{tuning: {"+strings.Join(settings, ", ")+"}, ", 1))}
}

// up builds the lab.
func (t *trial) up(topology string, s setup) {
	t.say("building the lab")
	files := []document.File{t.tuned(topology), {Name: "policy", Data: []byte(policyOf("", ""))}}
	var err error
	t.lab, err = lab.Up(t.ctx, lab.Config{Name: "experiment", Files: files, Binary: t.Binary, Plain: t.scheme == None || t.scheme == TC || t.scheme == Meters})
	t.check(err)
	t.set(s)
	if t.scheme == Paper || t.scheme == Parley {
		t.watchPromises()
	}
	if t.scheme == EyeQ {
		t.wait(time.Second) // until the agents have the policy
		t.check(t.lab.StopController(syscall.SIGTERM))
	}
}

// set puts a setup in force.
func (t *trial) set(s setup) {
	apply := func(text string) { t.check(t.lab.Apply(t.ctx, document.File{Name: "policy", Data: []byte(text)})) }
	switch t.scheme {
	case TC:
		t.shape(s.limits)
	case Meters:
		t.meter(s.limits)
	case EyeQ:
		if s.machine != "" {
			apply(s.machine)
		}
	case Paper, Parley:
		apply(s.policy)
	}
}

func (t *trial) say(format string, args ...any) {
	fmt.Fprintf(t.Progress, "%s: %s\n", t.label, fmt.Sprintf(format, args...))
}

func (t *trial) wait(d time.Duration) {
	select {
	case <-time.After(d):
	case <-t.ctx.Done():
		t.check(t.ctx.Err())
	}
}

// scaled returns a length of measuring, or a number of repeats, as the options make it.
func scaled[T ~int | ~int64](t *trial, n T) T { return max(T(float64(n)*t.Length), 1) }

func (t *trial) figure(name string, value float64) {
	t.result.Figures = append(t.result.Figures, Figure{t.scheme, name, value})
}

func (t *trial) point(series string, x, y float64) {
	t.result.Points = append(t.result.Points, Point{t.scheme, series, x, y})
}

func (t *trial) open(flows ...traffic.Flow) (probes []*traffic.Probe) {
	for _, f := range flows {
		probe, err := traffic.Open(t.lab, f)
		t.check(err)
		probes, t.closers = append(probes, probe), append(t.closers, probe.Close)
	}
	return probes
}

func (t *trial) send(active bool, probes ...*traffic.Probe) []*traffic.Probe {
	for _, p := range probes {
		t.check(p.Send(active))
	}
	return probes
}

func (t *trial) rpcs(size units.Size, flows ...traffic.Flow) *traffic.RPCs {
	r, err := traffic.OpenRPCs(t.lab, size, flows...)
	t.check(err)
	t.closers = append(t.closers, r.Close)
	return r
}

// rates lets the probes settle for 3 s, and returns what they get in the next 8.
func (t *trial) rates(probes ...*traffic.Probe) []units.Rate {
	t.say("measuring")
	t.wait(3 * time.Second)
	lap := traffic.Watch(probes...)
	t.wait(scaled(t, 8*time.Second))
	return lap()
}

// mesh returns a flow from each sender to each receiver, like the given one but for its port.
func mesh(like traffic.Flow, senders, receivers []string) (flows []traffic.Flow) {
	for _, like.From = range senders {
		for _, like.To = range receivers {
			flows = append(flows, like)
		}
		like.Port++
	}
	return flows
}

func names(format string, count int) (list []string) {
	for i := range count {
		list = append(list, fmt.Sprintf(format, i+1))
	}
	return list
}

func inMbit(r units.Rate) float64  { return float64(r) / float64(mbit) }
func inMS(d time.Duration) float64 { return d.Seconds() * 1e3 }
