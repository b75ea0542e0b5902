package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/parley-sdn/parley/cmd/parley/internal/alone"
	"github.com/parley-sdn/parley/hostagent"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/internal/transport/address"
)

// aloneOptions holds the flags of "parley agent -f".
type aloneOptions struct {
	paths []string
	http  string
}

// addTo comes after the flag --controller has been added.
func (o *aloneOptions) addTo(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringArrayVarP(&o.paths, "file", "f", nil, "run with no controller, and follow this `file` or folder of documents; repeats")
	flags.StringVar(&o.http, "http", defaultHTTP, "with -f, the `address` for the dashboard and for commands such as status, or off")
	cmd.MarkFlagsMutuallyExclusive("file", "controller")
}

func (o *aloneOptions) check(cmd *cobra.Command, s *security) error {
	if len(o.paths) == 0 && cmd.Flags().Changed("http") {
		return errors.New("--http needs -f; in a site, the controller serves the dashboard")
	}
	if o.http == "off" {
		return nil
	}
	isLocal, err := address.IsLocal(o.http)
	if err != nil {
		return fmt.Errorf("--http: %w", err)
	}
	if !isLocal && !s.insecure {
		return fmt.Errorf("--http %s is beyond loopback, where anyone could read the policy and the traffic; add --insecure to allow that", o.http)
	}
	return nil
}

func (o *aloneOptions) run(ctx context.Context, cmd *cobra.Command, agent hostagent.Config) error {
	if _, err := strict.Name(agent.Host); err != nil {
		return fmt.Errorf("the host needs another --name: %w", err)
	}
	c := alone.Config{Agent: agent, Paths: o.paths, Stdin: cmd.InOrStdin()}
	if o.http == "off" {
		return alone.Run(ctx, c)
	}
	listener, err := address.Listen(o.http)
	switch {
	case err == nil:
		defer listener.Close()
		c.HTTP = listener
	case cmd.Flags().Changed("http"):
		return fmt.Errorf("--http: %w", err)
	default: // most likely, a controller or the agent of another interface has the default address
		agent.Log.Warn(`"parley status" and the dashboard will not show this agent; choose an address with --http`, "error", err)
	}
	return alone.Run(ctx, c)
}
