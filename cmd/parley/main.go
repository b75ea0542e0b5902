// Parley is a bandwidth control plane. This command is its controller, its host
// agent, its client and its lab.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"regexp"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/parley-sdn/parley/cmd/parley/internal/show"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/report/version"
)

func main() { os.Exit(run()) }

func newRoot() *cobra.Command {
	root := group("parley", "Share a network's bandwidth by guarantees, caps and weights")
	root.SilenceErrors, root.SilenceUsage, root.Version = true, true, version.Get()
	root.Example = "  parley init\n  parley apply -f parley.yaml --dry-run\n  parley explain storage"
	section := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title})
		for _, cmd := range commands {
			cmd.GroupID = title
			root.AddCommand(cmd)
		}
	}
	section("Offline:", initCommand(), checkCommand(), allocateCommand(), latencyCommand(), schemaCommand())
	section("Documents:", applyCommand(), getCommand(), deleteCommand(), historyCommand(), rollbackCommand(), backupCommand(), discoverCommand())
	section("Traffic:", statusCommand(), explainCommand(), topCommand(), allocationsCommand(), headroomCommand())
	section("Running:", controllerCommand(), agentCommand(), doctorCommand(), certsCommand(), tokenCommand(), labCommand(), demoCommand(), experimentCommand())
	return root
}

// exclusiveFlags matches a message of cobra's that is hard to read.
var exclusiveFlags = regexp.MustCompile(`^if any flags in the group .* \[(\S+) (\S+)\] were all set$`)

func run() int {
	root, stderr := newRoot(), show.Plain{Writer: os.Stderr}
	cmd, err := root.ExecuteC()
	switch {
	case err == nil:
		return 0
	case !errors.As(err, new(failure)):
		fmt.Fprintf(stderr, "parley: %s\nSee \"%s --help\".\n", exclusiveFlags.ReplaceAllString(err.Error(), "--$1 and --$2 do not go together"), cmd.CommandPath())
		return 2
	case errors.As(err, new(document.Problems)):
		fmt.Fprintln(stderr, err)
	case errors.Is(err, context.Canceled):
		fmt.Fprintln(stderr, "parley: interrupted")
	default:
		fmt.Fprintln(stderr, "parley:", err)
	}
	return 1
}

// A failure is an error of a command that was rightly used. All others are wrong usage.
type failure struct{ error }

func (f failure) Unwrap() error { return f.error }

// action marks the errors of a command's work as failures.
func action(work func(cmd *cobra.Command, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		if err := work(cmd, args); err != nil {
			return failure{err}
		}
		return nil
	}
}

// interruptible returns a context that ends on the signals that would otherwise
// end the process before it has tidied up. Under nohup, a hangup is not one.
func interruptible(cmd *cobra.Command) (context.Context, context.CancelFunc) {
	signals := []os.Signal{os.Interrupt, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) {
		signals = append(signals, syscall.SIGHUP)
	}
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // a closed pipe then only fails the write
	return signal.NotifyContext(cmd.Context(), signals...)
}

// group returns a command that only holds others.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	g := &cobra.Command{Use: name, Short: short, Args: cobra.ArbitraryArgs, SuggestionsMinimumDistance: 2}
	g.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			fmt.Fprint(cmd.ErrOrStderr(), cmd.UsageString(), "\n")
			return errors.New("name a command")
		}
		if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
			return fmt.Errorf("unknown command %q; did you mean %q?", args[0], near[0])
		}
		return fmt.Errorf("unknown command %q", args[0])
	}
	g.AddCommand(commands...)
	return g
}

// spareMemory suits a daemon, whose heap is mostly there to stay.
func spareMemory() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(65)
	}
}
