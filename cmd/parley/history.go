package main

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/cmd/parley/internal/show"
	"github.com/parley-sdn/parley/internal/strict"
)

func historyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "history [NUMBER | KIND/NAME...]", Short: "List the changes to the documents, or show one",
		Example: "  parley history\n  parley history policy/shares\n  parley history 2",
	}
	client := serverFlag(cmd)
	out := outputFlag(cmd)
	limit := cmd.Flags().Uint16("limit", 20, "how many changes to list; 0 for all")
	ids := documentArgs(cmd, client)
	var number int64 // of the change to show, if it is positive
	parseDocuments := cmd.Args
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		number, _ = strconv.ParseInt(strings.Join(args, " "), 10, 64)
		if number > 0 {
			return nil
		}
		return parseDocuments(cmd, args)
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
	client := serverFlag(cmd)
	out := outputFlag(cmd)
	w := writeFlags(cmd)
	to := parsedFlag(cmd, "to", "", "the `number` of the change after which the documents were right", strict.Between(1, math.MaxInt32))
	ids := documentArgs(cmd, client)
	parseDocuments := cmd.Args
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if _, err := strconv.Atoi(strings.Join(args, " ")); err == nil {
			return fmt.Errorf("to return to how things were after change %s, use --to %[1]s", args[0])
		}
		return parseDocuments(cmd, args)
	}
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		applied, err := client.Rollback(cmd.Context(), *w, int64(*to), *ids...)
		return emit(out, applied, err, show.Applied)
	})
	return cmd
}
