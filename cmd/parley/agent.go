package main

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime"

	"github.com/spf13/cobra"

	"github.com/parley-sdn/parley/hostagent"
	"github.com/parley-sdn/parley/internal/address"
	"github.com/parley-sdn/parley/internal/identity"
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
	flags.StringSliceVar(&c.Controllers, "controller", []string{defaultGRPC}, "the gRPC `addresses` of controllers; any one leads to the others")
	flags.BoolVar(&c.ReplaceQdisc, "replace-qdisc", false, "replace a root qdisc that someone configured")
	metrics := flags.String("metrics", "127.0.0.1:7681", "the `address` for /metrics, or off")
	clean := flags.Bool("clean", false, "remove all that an agent put on the interface, and exit")
	_ = cmd.MarkFlagRequired("interface")
	s := securityFlags(cmd)
	cmd.PreRunE = func(*cobra.Command, []string) error {
		switch {
		case *clean:
			return nil
		case c.Host == "":
			return errors.New("an agent needs --name, its host's name in the topology")
		case *metrics != "off":
			return cmp.Or(s.check("metrics", s.lacks(), *metrics), s.check("controller", s.lacks(), c.Controllers...))
		}
		return s.check("controller", s.lacks(), c.Controllers...)
	}
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		if *clean {
			return hostagent.Clean(c.Interface)
		}
		if os.Getenv("GOMAXPROCS") == "" {
			runtime.GOMAXPROCS(1) // waking a second thread costs more than the agent's work
		}
		c.Log = slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
		var err error
		if c.TLS, err = s.load(identity.Host, c.Host); err != nil {
			return err
		}
		if c.Insecure = s.insecure; *metrics != "off" {
			if c.Metrics, err = address.Listen(*metrics); err != nil && flags.Changed("metrics") {
				return fmt.Errorf("--metrics: %w", err)
			} else if err != nil { // most likely the agent of another interface has it
				c.Log.Warn("serving no metrics; choose an address with --metrics", "error", err)
			} else if local, _ := address.IsLocal(*metrics); !local && c.TLS != nil {
				c.Metrics = tls.NewListener(c.Metrics, identity.Demand(c.TLS, identity.Monitor))
			}
		}
		spareMemory()
		ctx, stop := interruptible(cmd)
		defer stop()
		return hostagent.Run(ctx, c)
	})
	return cmd
}
