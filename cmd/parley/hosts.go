package main

import (
	"errors"
	"io"

	"github.com/spf13/cobra"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/cmd/parley/internal/show"
)

func hostsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "hosts", Short: "List the hosts that have joined a rack by themselves", Args: cobra.NoArgs,
		Example: "  parley hosts --rack r1",
	}
	client := serverFlag(cmd)
	out := outputFlag(cmd)
	filter := filterFlags(cmd, client, "rack")
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		hosts, err := client.JoinedHosts(cmd.Context(), *filter)
		return emit(out, hosts, err, show.JoinedHosts)
	})
	cmd.AddCommand(removeHostsCommand())
	return cmd
}

func removeHostsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "remove HOST...", Short: "Remove joined hosts whose agents have stopped",
		Example: "  parley hosts remove web7\n  parley hosts remove --absent --dry-run",
	}
	client := serverFlag(cmd)
	out := outputFlag(cmd)
	filter := filterFlags(cmd, client, "rack")
	absent := cmd.Flags().Bool("absent", false, "remove all that have no agent attached")
	dryRun := cmd.Flags().Bool("dry-run", false, "tell what would be removed, and remove nothing")
	cmd.ValidArgsFunction = completing(client, joinedHostNames)
	cmd.Args = func(_ *cobra.Command, names []string) error {
		if *absent == (len(names) > 0) {
			return errors.New("name the hosts to remove, or give --absent, but not both")
		}
		if filter.Rack != "" && !*absent {
			return errors.New("--rack needs --absent")
		}
		return nil
	}
	cmd.RunE = action(func(cmd *cobra.Command, names []string) (err error) {
		var removed api.JoinedHosts
		if *absent {
			removed, err = client.RemoveAbsentHosts(cmd.Context(), *dryRun, filter.Rack)
		} else {
			removed, err = client.RemoveHosts(cmd.Context(), *dryRun, names...)
		}
		return emit(out, removed, err, func(w io.Writer, hosts api.JoinedHosts) { show.RemovedHosts(w, hosts, *dryRun) })
	})
	return cmd
}

func joinedHostNames(cmd *cobra.Command, client *api.Client) (names []string) {
	joined, _ := client.JoinedHosts(cmd.Context(), api.Filter{})
	for _, h := range joined.Hosts {
		names = append(names, h.Name)
	}
	return names
}
