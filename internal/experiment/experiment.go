// Package experiment runs the paper's experiments in a lab, with Parley and with what one would use instead.
package experiment

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/parley-sdn/parley/api"
)

// Scheme is a way to share bandwidth.
type Scheme string

// The schemes.
const (
	None   Scheme = "none"
	TC     Scheme = "tc"     // a fixed limit at each sender
	Meters Scheme = "meters" // a fixed meter for each service, before the bottleneck
	EyeQ   Scheme = "eyeq"   // machine shapers with no controller
	Paper  Scheme = "paper"  // Parley with the paper's periods, and no triggered rounds
	Parley Scheme = "parley"
)

// Schemes lists them all.
var Schemes = []Scheme{None, TC, Meters, EyeQ, Paper, Parley}

// Experiment is one of All.
type Experiment struct {
	Name, Title string
	X, Y        string // what its points are, with their units
	Schemes     []Scheme

	takes      time.Duration // about, for each scheme
	panels     bool          // each scheme gets a plot of its own
	logY       bool
	cumulative bool     // its lines leave the lower right free
	bars       []string // names the points of each series, if they make no line
	measure    func(*trial)
}

// All lists the experiments.
var All = []Experiment{throughput, latencyProtection, step, fabric, fanIn, ecn, queue, burst}

// Options say how experiments are run.
type Options struct {
	Schemes []Scheme // all that apply if empty
	Length  float64  // multiplies the time for which each measures
	Racks   int      // of the fabric
	Binary  string   // the parley command; by default, the running program
	// Progress gets a line for each step.
	Progress io.Writer
}

// Result is what an experiment measured.
type Result struct {
	Name    string   `json:"experiment"`
	Figures []Figure `json:"figures"`
	Points  []Point  `json:"-"`
	// Warnings holds, for each scheme, the first of each kind by which Parley told of a broken promise.
	Warnings []Warning `json:"warnings,omitempty"`
}

// Warning is one that a controller gave during an experiment.
type Warning struct {
	Scheme Scheme `json:"scheme"`
	api.Warning
}

// Figure is a headline number.
type Figure struct {
	Scheme Scheme  `json:"scheme"`
	Name   string  `json:"name"` // with its unit
	Value  float64 `json:"value"`
}

// Point is one of a plot.
type Point struct {
	Scheme Scheme
	Series string
	X, Y   float64
}

func (o Options) schemes(e Experiment) []Scheme {
	return slices.DeleteFunc(slices.Clone(e.Schemes), func(s Scheme) bool { return len(o.Schemes) > 0 && !slices.Contains(o.Schemes, s) })
}

// Takes returns about how long Run does.
func (e Experiment) Takes(o Options) time.Duration {
	return time.Duration(float64(len(o.schemes(e))) * (o.Length*float64(e.takes) + float64(3*time.Second))).Round(time.Second)
}

// Run builds a lab for each scheme in turn, and leaves none.
func (e Experiment) Run(ctx context.Context, o Options) (Result, error) {
	result, schemes := Result{Name: e.Name, Figures: []Figure{}}, o.schemes(e)
	for i, scheme := range schemes {
		t := &trial{ctx: ctx, Options: o, scheme: scheme, result: &result, label: fmt.Sprintf("%s [%d/%d] %s", e.Name, i+1, len(schemes), scheme)}
		if err := t.run(e.measure); err != nil {
			return result, errors.Join(ctx.Err(), fmt.Errorf("%s with %s: %w", e.Name, scheme, err))
		}
	}
	return result, nil
}
