package main

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime"

	"github.com/spf13/cobra"

	"github.com/parley-sdn/parley/hostagent"
	"github.com/parley-sdn/parley/internal/address"
)

func agentCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "agent --name HOST --interface DEV --controller ADDR,...", Short: "Run the host agent", Args: cobra.NoArgs,
		Example: "  sudo parley agent --name h11 --interface eth0 --controller 127.0.0.1:7654\n  sudo parley agent --interface eth0 --clean",
	}
	var c hostagent.Config
	flags := cmd.Flags()
	flags.StringVar(&c.Host, "name", "", "this `host`'s name in the topology")
	flags.StringVar(&c.Interface, "interface", "", "the `interface` to shape")
	flags.StringSliceVar(&c.Controllers, "controller", []string{"127.0.0.1:7654"}, "the gRPC `addresses` of the controllers")
	flags.BoolVar(&c.ReplaceQdisc, "replace-qdisc", false, "replace a root qdisc that someone configured")
	metrics := flags.String("metrics", "127.0.0.1:7681", "the `address` for /metrics, or off")
	clean := flags.Bool("clean", false, "remove all that an agent put on the interface, and exit")
	_ = cmd.MarkFlagRequired("interface")
	check := insecureFlag(cmd)
	cmd.PreRunE = func(*cobra.Command, []string) error {
		switch {
		case *clean:
			return nil
		case c.Host == "":
			return errors.New("an agent needs --name, its host's name in the topology")
		case *metrics != "off" && check("metrics", *metrics) != nil:
			return check("metrics", *metrics)
		}
		return check("controller", c.Controllers...)
	}
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		if *clean {
			return hostagent.Clean(c.Interface)
		}
		if os.Getenv("GOMAXPROCS") == "" {
			runtime.GOMAXPROCS(1) // waking a second thread costs more than the agent's work
		}
		c.Log = slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
		if *metrics != "off" {
			var err error
			if c.Metrics, err = address.Listen(*metrics); err != nil && flags.Changed("metrics") {
				return fmt.Errorf("--metrics: %w", err)
			} else if err != nil { // most likely the agent of another interface has it
				c.Log.Warn("serving no metrics; choose an address with --metrics", "error", err)
			}
		}
		ctx, stop := interruptible(cmd)
		defer stop()
		return hostagent.Run(ctx, c)
	})
	return cmd
}
