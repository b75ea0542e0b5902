package main

import (
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/cmd/parley/internal/show"
	"github.com/parley-sdn/parley/document"
)

func backupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "backup FOLDER", Short: "Save all stored documents into a new folder, which apply restores", Args: cobra.ExactArgs(1),
		Example: "  parley backup saved\n  parley apply -f saved",
	}
	client := serverFlag(cmd)
	cmd.RunE = action(func(cmd *cobra.Command, args []string) error {
		all, err := listConsistently(cmd, client)
		if err != nil {
			return err
		}
		if err := os.Mkdir(args[0], 0o755); err != nil {
			return fmt.Errorf("a backup needs a new folder: %w", err)
		}
		for _, d := range all.Documents {
			if err := saveDocument(args[0], d); err != nil {
				return err
			}
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Saved %s in %s.\n", show.Count(len(all.Documents), "document", "documents"), args[0])
		return nil
	})
	return cmd
}

// listConsistently lists all documents until two listings agree. Each kind takes a
// request of its own, so a single listing could hold just half of a change.
func listConsistently(cmd *cobra.Command, client *api.Client) (api.Documents, error) {
	all, err := list(cmd, client, kinds)
	for err == nil {
		previous := all
		all, err = list(cmd, client, kinds)
		if slices.Equal(previous.Documents, all.Documents) {
			break
		}
	}
	return all, err
}

// saveDocument writes one document into a backup. Documents that expire go into a subfolder,
// because one that has expired by the time of a restore would make apply refuse all the others.
func saveDocument(dir string, d api.Document) error {
	if !d.Expires.IsZero() {
		dir = filepath.Join(dir, "reservations")
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	path := filepath.Join(dir, string(d.Kind)+"."+url.PathEscape(d.Name)+".yaml")
	return os.WriteFile(path, []byte(document.Named(d.ID, d.Text)), 0o644)
}
