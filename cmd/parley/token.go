package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/parley-sdn/parley/internal/credentials/access"
	"github.com/parley-sdn/parley/internal/strict"
)

func tokenCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "token NAME", Short: "Make a token for the REST API, and print it", Args: cobra.ExactArgs(1),
		Example: "  parley token prometheus --role read\n  parley token storage-team --parent storage",
	}
	path := cmd.Flags().String("tokens", filepath.Join("parley-certs", "controller", tokensFile), "the `file` that controllers read")
	role := parsedFlag(cmd, "role", "", "the `role`: admin or read", access.ParseRole)
	parent := parsedFlag(cmd, "parent", "", "make a team's token, for the policies under this `service`", access.ParseParent)
	cmd.PreRunE = func(_ *cobra.Command, args []string) error {
		if *role == "" && *parent != "" {
			*role = access.Team
		}
		isTeam, hasParent := *role == access.Team, *parent != ""
		if *role == "" || isTeam != hasParent {
			return errors.New("give --role admin, --role read, or --parent SERVICE")
		}
		_, err := strict.Name(args[0])
		return err
	}
	cmd.RunE = action(func(cmd *cobra.Command, args []string) error {
		_, statErr := os.Stat(*path)
		token, err := access.Issue(*path, access.Holder{Name: args[0], Role: *role, Parent: *parent})
		if err != nil {
			return err
		}
		fmt.Fprintln(cmd.OutOrStdout(), token)
		if statErr != nil {
			cmd.PrintErrf("%s is a new list; a controller needs it as --tokens.\n", *path)
		}
		return nil
	})
	return cmd
}
