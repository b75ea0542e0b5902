package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-sdn/parley/api"
)

// completionTimeout is short, because the user's shell waits for the answer.
const completionTimeout = 2 * time.Second

// completing returns a shell completion that offers names from a controller, or none if that does not answer in time.
func completing(client *api.Client, names func(*cobra.Command, *api.Client) []string) cobra.CompletionFunc {
	return func(cmd *cobra.Command, _ []string, _ string) ([]string, cobra.ShellCompDirective) {
		ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
		defer cancel()
		cmd.SetContext(ctx)
		return names(cmd, client), cobra.ShellCompDirectiveNoFileComp
	}
}

func documentNames(cmd *cobra.Command, client *api.Client) []string {
	all, _ := list(cmd, client, kinds)
	return namesOf(all)
}

func serviceNames(cmd *cobra.Command, client *api.Client) (names []string) {
	tree, _ := client.Services(cmd.Context(), api.Filter{})
	for _, s := range tree.Services {
		names = append(names, s.Path)
	}
	return names
}

// placeNames returns a function that lists the hosts for the scope "machine", or the racks for "rack".
func placeNames(scope string) func(*cobra.Command, *api.Client) []string {
	return func(cmd *cobra.Command, client *api.Client) (names []string) {
		headroom, _ := client.Headroom(cmd.Context(), api.Filter{})
		for _, place := range headroom.Places {
			if place.Scope == scope {
				names = append(names, place.Name)
			}
		}
		return names
	}
}
