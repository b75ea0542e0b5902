package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/cmd/parley/internal/show"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/strict"
)

var kinds = []document.Kind{document.Topology, document.Policy}

// writeFlags adds the flags of the commands that change stored documents.
func writeFlags(cmd *cobra.Command) *api.Write {
	w := new(api.Write)
	cmd.Flags().BoolVar(&w.DryRun, "dry-run", false, "store nothing, and show how the documents and the live traffic would change")
	cmd.Flags().StringVar(&w.IfMatch, "if-match", "", "write only if nothing has changed since this `etag`, which -o json shows")
	return w
}

// documentArgs makes a command take documents, as KIND/NAME or as a KIND and names.
func documentArgs(cmd *cobra.Command, client *api.Client) *[]document.ID {
	var ids []document.ID
	cmd.Args = func(_ *cobra.Command, args []string) error {
		prefix := ""
		if len(args) > 1 && !strings.Contains(args[0], "/") {
			prefix = args[0] + "/"
			args = args[1:]
		}
		for _, arg := range args {
			id, err := document.ParseID(prefix + arg)
			ids = append(ids, id)
			if err != nil {
				return err
			}
		}
		return nil
	}
	cmd.ValidArgsFunction = completing(client, documentNames)
	return &ids
}

func applyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "apply -f FILE", Short: "Store all the given documents, or none",
		Example: "  parley apply -f parley.yaml --dry-run\n  parley apply -f topology.yaml -f policies/",
	}
	read := fileFlag(cmd)
	client := serverFlag(cmd)
	out := outputFlag(cmd)
	w := writeFlags(cmd)
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		files, err := read()
		if err != nil {
			return err
		}
		applied, err := client.Apply(cmd.Context(), *w, files...)
		return emit(out, applied, err, show.Applied)
	})
	return cmd
}

func deleteCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "delete KIND/NAME...", Short: "Remove all the named documents, or none", Example: "  parley delete policy/job-42 --dry-run"}
	client := serverFlag(cmd)
	out := outputFlag(cmd)
	w := writeFlags(cmd)
	ids := documentArgs(cmd, client)
	cmd.Args = cobra.MatchAll(cmd.Args, func(*cobra.Command, []string) error {
		if len(*ids) == 0 {
			return errors.New("name a document, like policy/shares")
		}
		return nil
	})
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		applied, err := client.Delete(cmd.Context(), *w, *ids...)
		return emit(out, applied, err, show.Applied)
	})
	return cmd
}

func getCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "get [KIND | KIND/NAME]", Short: "List the stored documents, or print one as it was written",
		Example: "  parley get\n  parley get policy/shares > shares.yaml",
	}
	client := serverFlag(cmd)
	out := outputFlag(cmd)
	listed := kinds
	ids := documentArgs(cmd, client)
	parseDocuments := cmd.Args
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) == 1 && !strings.Contains(args[0], "/") {
			kind, err := document.ParseKind(args[0])
			listed = []document.Kind{kind}
			return err
		}
		if err := parseDocuments(cmd, args); err != nil || len(*ids) <= 1 {
			return err
		}
		return errors.New("name one document at a time")
	}
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		all, err := list(cmd, client, listed)
		if err != nil || len(*ids) == 0 {
			return emit(out, all, err, show.Documents)
		}
		id := (*ids)[0]
		i := slices.IndexFunc(all.Documents, func(d api.Document) bool { return d.ID == id })
		if i < 0 {
			return fmt.Errorf("document %s is not found%s", id, strict.Suggest(id.String(), namesOf(all)))
		}
		return emit(out, all.Documents[i], nil, func(w io.Writer, d api.Document) {
			// Only a terminal needs control characters replaced. A file or a pipe gets the exact bytes.
			if terminal(cmd) == nil {
				w = cmd.OutOrStdout()
			}
			fmt.Fprint(w, document.Named(d.ID, d.Text))
		})
	})
	return cmd
}

// list returns the stored documents of some kinds.
func list(cmd *cobra.Command, client *api.Client, kinds []document.Kind) (api.Documents, error) {
	all := api.Documents{Documents: []api.Document{}}
	for _, kind := range kinds {
		some, err := client.Documents(cmd.Context(), kind, api.Filter{})
		if err != nil {
			return all, err
		}
		all.Documents = append(all.Documents, some.Documents...)
	}
	return all, nil
}

func namesOf(all api.Documents) (names []string) {
	for _, d := range all.Documents {
		names = append(names, d.String())
	}
	return names
}
