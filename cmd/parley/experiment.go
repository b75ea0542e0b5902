package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-sdn/parley/cmd/parley/internal/show"
	"github.com/parley-sdn/parley/internal/experiment"
	"github.com/parley-sdn/parley/internal/strict"
)

func experimentCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "experiment NAME...", Short: "Measure Parley and the stock tools in a lab, and write CSV and a plot",
		Long: "Measure Parley and the stock tools in a lab, and write CSV and a plot. NAME is all, or one of:\n", ValidArgs: []string{"all"},
		Example: "  sudo parley experiment all\n  sudo parley experiment latency --scheme none,parley",
	}
	for _, e := range experiment.All {
		cmd.ValidArgs, cmd.Long = append(cmd.ValidArgs, e.Name), fmt.Sprintf("%s\n  %-11s %s", cmd.Long, e.Name, e.Title)
	}
	cmd.Long += "\n\nEach runs under the schemes that apply to it: none; tc and meters, which are fixed limits; eyeq, which is agents\n" +
		"with no controller; paper, which is Parley with the paper's periods; and parley."
	out, dir := outputFlag(cmd), cmd.Flags().String("dir", "results", "the `folder` to write to")
	schemes := cmd.Flags().StringSlice("scheme", nil, fmt.Sprintf("just these `schemes`, of %v", experiment.Schemes))
	racks := parsedFlag(cmd, "racks", "30", "the `number` of racks in the fabric", strict.Between(2, 250))
	length := parsedFlag(cmd, "length", "1", "a `factor` on the time for which each measures", func(text string) (float64, error) {
		factor, err := strconv.ParseFloat(text, 64)
		if err != nil || !(factor >= 0.05 && factor <= 100) {
			return 0, errors.New("it is a number from 0.05 to 100")
		}
		return factor, nil
	})
	var o experiment.Options
	var chosen []experiment.Experiment
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		o = experiment.Options{Length: *length, Racks: *racks, Progress: cmd.ErrOrStderr()}
		for _, name := range *schemes {
			o.Schemes = append(o.Schemes, experiment.Scheme(name))
			if !slices.Contains(experiment.Schemes, experiment.Scheme(name)) {
				return fmt.Errorf("unknown scheme %q; there are %v", name, experiment.Schemes)
			}
		}
		for _, name := range args {
			if !slices.Contains(cmd.ValidArgs, name) {
				return fmt.Errorf("unknown experiment %q%s", name, strict.Suggest(name, cmd.ValidArgs))
			}
		}
		for _, e := range experiment.All {
			switch named := slices.Contains(args, e.Name); {
			case named && e.Takes(o) == 0:
				return fmt.Errorf("%s runs under just the schemes %v", e.Name, e.Schemes)
			case (named || slices.Contains(args, "all")) && e.Takes(o) > 0:
				chosen = append(chosen, e)
			}
		}
		if len(chosen) == 0 {
			return errors.New("name an experiment, or all")
		}
		return nil
	}
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		ctx, stop := interruptible(cmd)
		defer stop()
		if err := os.MkdirAll(*dir, 0o755); err != nil {
			return err
		}
		var results []experiment.Result
		var failed error // what has been measured is shown all the same
		for i, e := range chosen {
			var left time.Duration
			for _, later := range chosen[i:] {
				left += later.Takes(o)
			}
			cmd.PrintErrf("%s. About %v to go.\n", e.Title, left)
			result, err := e.Run(ctx, o)
			if err == nil {
				results, err = append(results, result), e.Save(result, *dir)
			}
			failed = err
			if failed != nil {
				break
			}
		}
		if len(results) == 0 {
			return failed
		}
		return errors.Join(failed, emit(out, results, nil, show.Experiments))
	})
	return cmd
}
