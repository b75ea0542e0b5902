package main

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-sdn/parley/cmd/parley/internal/input"
	"github.com/parley-sdn/parley/cmd/parley/internal/show"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/latency"
	"github.com/parley-sdn/parley/units"
)

func latencyCommand() *cobra.Command {
	return group("latency", "Relate capacity, load and the time that a flow takes, offline", boundCommand(), mm1Command(), simulateCommand())
}

type latencyResult struct {
	Seconds  float64    `json:"seconds"`
	Load     float64    `json:"load"`
	Capacity units.Rate `json:"capacity_bps"`
}

// A latencyModel relates capacity, load and a flow's time, and finds each from the other two.
type latencyModel interface {
	Time(capacity units.Rate, load float64) time.Duration
	HighestLoad(capacity units.Rate, within time.Duration) (float64, error)
	LeastCapacity(load float64, within time.Duration) (units.Rate, error)
}

const twoOfThree = "Give two of --capacity, --load and --within, and get the third."

func boundCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "bound --size SIZE", Short: "Compute the worst case for a flow, whatever else arrives",
		Long: "Compute the (σ, ρ) bound: (σ + size) / (capacity × (1 − load)).\n" + twoOfThree,
		Example: "  parley latency bound --capacity 10Gbit --load 80% --size 200kB --convergence 7.5ms\n" +
			"  parley latency bound --capacity 10Gbit --size 200kB --within 20ms",
	}
	convergence := parsedFlag(cmd, "convergence", "7.5ms", "the `time` that senders take to slow down; σ is what the capacity carries in it", strict.Duration(0, time.Hour))
	burst := parsedFlag(cmd, "burst", "", "σ as a `size`, if that is more", units.ParseSize)
	solve(cmd, "the `size` of the flow", func(size units.Size) latencyModel {
		return latency.Bound{Size: size, Convergence: *convergence, Burst: *burst}
	})
	return cmd
}

func mm1Command() *cobra.Command {
	cmd := &cobra.Command{
		Use: "mm1 --size SIZE", Short: "Compute a percentile for random arrivals and sizes",
		Long:    "Compute a percentile of the M/M/1 queue: Poisson arrivals, and exponential sizes.\n" + twoOfThree,
		Example: "  parley latency mm1 --capacity 10Gbit --load 80% --size 1MB",
	}
	percentile := percentileFlag(cmd)
	solve(cmd, "the mean `size` of a flow", func(size units.Size) latencyModel { return latency.MM1{Size: size, Percentile: *percentile} })
	return cmd
}

// solve makes a command find whichever of capacity, load and time is left out.
func solve(cmd *cobra.Command, sizeUsage string, model func(units.Size) latencyModel) {
	size := parsedFlag(cmd, "size", "", sizeUsage, parsePositiveSize)
	out := outputFlag(cmd)
	capacity, within := capacityFlags(cmd)
	load := parsedFlag(cmd, "load", "", "the `part` of the capacity in use, like 80%", parseLoad)
	_ = cmd.MarkFlagRequired("size")
	cmd.Args = cobra.NoArgs
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error {
		given := 0
		for _, isGiven := range []bool{*capacity != 0, *within != 0, cmd.Flags().Changed("load")} {
			if isGiven {
				given++
			}
		}
		if given != 2 {
			return errors.New("give just two of --capacity, --load and --within")
		}
		return nil
	}
	cmd.RunE = action(func(*cobra.Command, []string) (err error) {
		var answer string
		switch m := model(*size); {
		case *within == 0:
			*within = m.Time(*capacity, *load)
			answer = show.Time(*within)
		case *capacity == 0:
			*capacity, err = m.LeastCapacity(*load, *within)
			answer = fmt.Sprintf("a capacity of %v or more", show.AtLeast(*capacity))
		default:
			*load, err = m.HighestLoad(*capacity, *within)
			answer = fmt.Sprintf("a load of %.1f%% or less", percentRoundedDown(*load))
		}
		result := latencyResult{Seconds: within.Seconds(), Load: *load, Capacity: *capacity}
		return emit(out, result, err, func(w io.Writer, _ latencyResult) { fmt.Fprintln(w, answer) })
	})
}

// percentRoundedDown returns a fraction as a percentage with one decimal.
func percentRoundedDown(fraction float64) float64 {
	const roundingError = 1e-9 // keeps 0.8 from showing as 79.9
	return float64(int(1000*fraction+roundingError)) / 10
}

// minTailFlows is how many simulated flows must lie beyond the percentile for it to mean
// something. It stands for 10, with an allowance for rounding.
const minTailFlows = 9.99

// simulateCommand builds "parley latency simulate".
func simulateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "simulate --sizes FILE --offered RATE", Short: "Find the guarantee that meets a percentile, for measured flow sizes", Args: cobra.NoArgs,
		Long:    "Simulate flows through one queue. With --within, find the least guarantee that meets it; with --capacity, the time.",
		Example: "  parley latency simulate --sizes examples/sizes.csv --offered 1Gbit --within 10ms",
	}
	var s latency.Simulation
	path := cmd.Flags().String("sizes", "", "a `file` with two columns, bytes and a CDF from 0 to 1 or to 100, or - for standard input")
	offered := parsedFlag(cmd, "offered", "", "the mean `rate` of all flows together", parsePositiveRate)
	flows := parsedFlag(cmd, "flows", "200000", "the `number` of flows", strict.Between(1000, 10_000_000))
	cmd.Flags().Uint64Var(&s.Seed, "seed", 1, "the `seed` of the random numbers")
	cmd.Flags().BoolVar(&s.InOrder, "in-order", false, "serve one flow at a time, as M/M/1 does, instead of sharing among those in progress")
	percentile := percentileFlag(cmd)
	out := outputFlag(cmd)
	capacity, within := capacityFlags(cmd)
	_ = cmd.MarkFlagRequired("sizes")
	_ = cmd.MarkFlagRequired("offered")
	cmd.MarkFlagsOneRequired("within", "capacity")
	cmd.MarkFlagsMutuallyExclusive("within", "capacity")
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		file, err := input.File(*path, cmd.InOrStdin())
		if err == nil {
			s.Sizes, err = input.Sizes(file)
		}
		s.Offered = *offered
		s.Flows = *flows
		s.Percentile = *percentile
		switch {
		case err != nil:
			return emit(out, latencyResult{}, err, nil)
		case float64(s.Flows)*(1-s.Percentile) < minTailFlows:
			return fmt.Errorf("fewer than 10 of %d flows lie beyond that percentile; raise --flows", s.Flows)
		case *within != 0:
			*capacity = show.AtLeast(s.LeastCapacity(*within))
		case *capacity <= s.Offered:
			return fmt.Errorf("at %v the queue grows without end, since %v is offered", *capacity, s.Offered)
		}
		took := s.Time(*capacity)
		result := latencyResult{Seconds: took.Seconds(), Load: float64(s.Offered) / float64(*capacity), Capacity: *capacity}
		return emit(out, result, nil, func(w io.Writer, r latencyResult) {
			fmt.Fprintf(w, "With a guarantee of %v, %.6g%% of flows end within %s.\n", r.Capacity, 100*s.Percentile, show.Time(took))
			fmt.Fprintf(w, "Simulated: %d flows with a mean of %v, at a load of %.0f%%.\n", s.Flows, units.Size(s.Sizes.Mean()), 100*r.Load)
		})
	})
	return cmd
}

// capacityFlags adds --capacity and --within. Each is zero unless it is given.
func capacityFlags(cmd *cobra.Command) (capacity *units.Rate, within *time.Duration) {
	capacity = parsedFlag(cmd, "capacity", "", "the `rate` of the queue, like 10Gbit", parsePositiveRate)
	within = parsedFlag(cmd, "within", "", "the `time` to meet, like 40ms", strict.Duration(time.Microsecond, 24*time.Hour))
	return capacity, within
}

// percentileFlag adds --percentile, which takes 99, 99% or p99. Its value is a fraction.
func percentileFlag(cmd *cobra.Command) *float64 {
	return parsedFlag(cmd, "percentile", "99", "the `percentage` of flows that must be in time", func(text string) (float64, error) {
		number := strings.TrimSuffix(strings.TrimPrefix(text, "p"), "%")
		fraction, ok := strict.Fraction(number + "%")
		if !ok || fraction < 0.01 || fraction == 1 {
			return 0, errors.New("it is from 1 to just under 100, like 99.9")
		}
		return fraction, nil
	})
}

func parseLoad(text string) (float64, error) {
	if load, ok := strict.Fraction(text); ok && load < 1 {
		return load, nil
	}
	return 0, errors.New("a load is at least 0% and under 100%; write one like 80% or 0.8")
}
