package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/cmd/parley/internal/show"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/strict"
)

var kinds = []document.Kind{document.Topology, document.Policy}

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
			prefix, args = args[0]+"/", args[1:]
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
	read, client, out, w := fileFlag(cmd), serverFlag(cmd), outputFlag(cmd), writeFlags(cmd)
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
	client, out, w := serverFlag(cmd), outputFlag(cmd), writeFlags(cmd)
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
	client, out, listed := serverFlag(cmd), outputFlag(cmd), kinds
	ids := documentArgs(cmd, client)
	named := cmd.Args
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) == 1 && !strings.Contains(args[0], "/") {
			kind, err := document.ParseKind(args[0])
			listed = []document.Kind{kind}
			return err
		}
		if err := named(cmd, args); err != nil || len(*ids) <= 1 {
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
			if terminal(cmd) == nil { // a file gets the very bytes
				w = cmd.OutOrStdout()
			}
			fmt.Fprint(w, document.Named(d.ID, d.Text))
		})
	})
	return cmd
}

func backupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "backup FOLDER", Short: "Save all stored documents into a new folder, which apply restores", Args: cobra.ExactArgs(1),
		Example: "  parley backup saved\n  parley apply -f saved",
	}
	client := serverFlag(cmd)
	cmd.RunE = action(func(cmd *cobra.Command, args []string) error {
		all, err := list(cmd, client, kinds)
		for again := all; err == nil; all = again { // the two kinds are read one after the other
			again, err = list(cmd, client, kinds)
			if slices.Equal(all.Documents, again.Documents) {
				break
			}
		}
		if err != nil {
			return err
		}
		if err := os.Mkdir(args[0], 0o755); err != nil {
			return fmt.Errorf("a backup needs a new folder: %w", err)
		}
		for _, d := range all.Documents {
			dir := args[0]
			if !d.Expires.IsZero() { // one that has expired by then would keep the rest from being restored
				dir = filepath.Join(dir, "reservations")
			}
			path := filepath.Join(dir, string(d.Kind)+"."+url.PathEscape(d.Name)+".yaml")
			if err := cmp.Or(os.MkdirAll(dir, 0o755), os.WriteFile(path, []byte(document.Named(d.ID, d.Text)), 0o644)); err != nil {
				return err
			}
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Saved %s in %s.\n", show.Count(len(all.Documents), "document", "documents"), args[0])
		return nil
	})
	return cmd
}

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

func historyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "history [NUMBER | KIND/NAME...]", Short: "List the changes to the documents, or show one",
		Example: "  parley history\n  parley history policy/shares\n  parley history 2",
	}
	client, out := serverFlag(cmd), outputFlag(cmd)
	limit := cmd.Flags().Uint16("limit", 20, "how many changes to list; 0 for all")
	ids, number := documentArgs(cmd, client), int64(0)
	named := cmd.Args
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		number, _ = strconv.ParseInt(strings.Join(args, " "), 10, 64)
		if number > 0 {
			return nil
		}
		return named(cmd, args)
	}
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		if number > 0 {
			record, err := client.Record(cmd.Context(), number)
			return emit(out, record, err, show.Record)
		}
		history, err := client.History(cmd.Context(), api.Filter{Limit: int(*limit)}, *ids...)
		return emit(out, history, err, show.History)
	})
	return cmd
}

func rollbackCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "rollback [KIND/NAME...]", Short: "Undo the last change, or return to an earlier one",
		Example: "  parley rollback\n  parley rollback policy/shares --to 1 --dry-run",
	}
	client, out, w := serverFlag(cmd), outputFlag(cmd), writeFlags(cmd)
	to := parsedFlag(cmd, "to", "", "the `number` of the change after which the documents were right", strict.Between(1, 1<<31-1))
	ids := documentArgs(cmd, client)
	named := cmd.Args
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if _, err := strconv.Atoi(strings.Join(args, " ")); err == nil {
			return fmt.Errorf("to return to how things were after change %s, use --to %[1]s", args[0])
		}
		return named(cmd, args)
	}
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		applied, err := client.Rollback(cmd.Context(), *w, int64(*to), *ids...)
		return emit(out, applied, err, show.Applied)
	})
	return cmd
}
