package main

import (
	"net/netip"

	"github.com/spf13/cobra"

	"github.com/parley-sdn/parley/cmd/parley/internal/show"
	"github.com/parley-sdn/parley/internal/discovery"
)

func applyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "apply -f FILE", Short: "Store all the given documents, or none", Args: cobra.NoArgs,
		Example: "  parley apply -f examples/site.yaml --dry-run",
	}
	read, client, out := fileFlag(cmd), serverFlag(cmd), outputFlag(cmd)
	dryRun := cmd.Flags().Bool("dry-run", false, "admit the documents together with the stored ones, and store nothing")
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		files, err := read()
		if err != nil {
			return err
		}
		send := client.Apply
		if *dryRun {
			send = client.DryRun
		}
		applied, err := send(cmd.Context(), files...)
		return emit(out, applied, err, show.Applied)
	})
	return cmd
}

func allocationsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "allocations", Short: "Show what each active endpoint gets now", Args: cobra.NoArgs,
		Example: "  parley allocations -o json",
	}
	client, out := serverFlag(cmd), outputFlag(cmd)
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		allocations, err := client.Allocations(cmd.Context())
		return emit(out, allocations, err, show.Allocations)
	})
	return cmd
}

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "status", Short: "Show the switches, racks and agents, and what is wrong", Args: cobra.NoArgs,
		Example: "  parley status --server http://127.0.0.1:7680",
	}
	client, out := serverFlag(cmd), outputFlag(cmd)
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		status, err := client.Status(cmd.Context())
		return emit(out, status, err, show.Status)
	})
	return cmd
}

func discoverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "discover", Short: "Print a topology document for the connected switches, their links and hosts", Args: cobra.NoArgs,
		Example: "  parley discover --scan 10.0.0.0/22 > topology.yaml",
	}
	client, out := serverFlag(cmd), outputFlag(cmd)
	scan := cmd.Flags().StringSlice("scan", []string{"10.0.0.0/24"}, "the IPv4 `prefixes` in which to ask for hosts, by ARP")
	var prefixes []netip.Prefix
	cmd.PreRunE = func(*cobra.Command, []string) (err error) {
		prefixes, err = discovery.ParseScan(*scan)
		return err
	}
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		network, err := client.Discover(cmd.Context(), prefixes...)
		if err == nil && len(network.Hosts) == 0 {
			cmd.PrintErrf("parley: no host answered in %v; name their addresses with --scan\n", prefixes)
		}
		return emit(out, network, err, show.Network)
	})
	return cmd
}
