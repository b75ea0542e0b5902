package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/cmd/parley/internal/input"
	"github.com/parley-sdn/parley/cmd/parley/internal/show"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/units"
)

// fileFlag adds the required flag -f, and refuses positional arguments. It returns a function that reads the files.
func fileFlag(cmd *cobra.Command) func() ([]document.File, error) {
	paths := cmd.Flags().StringArrayP("file", "f", nil, "a `file` or folder of documents, or - for standard input; repeats")
	_ = cmd.MarkFlagRequired("file")
	cmd.Args = func(_ *cobra.Command, args []string) error {
		if len(args) > 0 {
			return fmt.Errorf("unexpected argument %q; name each file with -f, as in -f %[1]s", args[0])
		}
		return nil
	}
	return func() ([]document.File, error) { return input.Documents(*paths, cmd.InOrStdin()) }
}

// parsedFlag adds a flag whose text goes through parse. Its value is zero if it has no default and is not given.
func parsedFlag[T any](cmd *cobra.Command, name, fallback, usage string, parse func(string) (T, error)) *T {
	value := new(T)
	if fallback != "" {
		*value, _ = parse(fallback)
		usage += " (default " + fallback + ")"
	}
	cmd.Flags().Func(name, usage, func(text string) (err error) {
		*value, err = parse(text)
		return err
	})
	return value
}

// output is the value of -o.
type output struct {
	cmd  *cobra.Command
	json bool
}

func outputFlag(cmd *cobra.Command) *output {
	o := &output{cmd: cmd}
	cmd.Flags().FuncP("output", "o", "the `format` of results: text or json", func(format string) error {
		o.json = format == "json"
		if !o.json && format != "text" {
			return errors.New("it is text or json")
		}
		return nil
	})
	_ = cmd.RegisterFlagCompletionFunc("output", cobra.FixedCompletions([]string{"text", "json"}, cobra.ShellCompDirectiveNoFileComp))
	return o
}

// emit prints a command's result as JSON or with text, unless err is set, which it then returns.
// With -o json, it also prints the problems of refused documents, so that programs can read them.
func emit[T any](o *output, result T, err error, text func(io.Writer, T)) error {
	encoder := json.NewEncoder(o.cmd.OutOrStdout())
	encoder.SetIndent("", "  ")
	problems, refused := errors.AsType[document.Problems](err)
	switch {
	case refused && o.json:
		return errors.Join(err, encoder.Encode(api.Refused(problems)))
	case err != nil:
		return err
	case o.json:
		return encoder.Encode(result)
	}
	text(show.Plain{Writer: o.cmd.OutOrStdout()}, result)
	return nil
}

func parsePositiveRate(text string) (units.Rate, error) {
	rate, err := units.ParseRate(text)
	if err == nil && (rate == 0 || rate == units.Unlimited) {
		err = errors.New("it must be finite and above 0")
	}
	return rate, err
}

func parsePositiveSize(text string) (units.Size, error) {
	size, err := units.ParseSize(text)
	if err == nil && size == 0 {
		err = errors.New("it must be above 0")
	}
	return size, err
}
