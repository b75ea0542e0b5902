// Parley is a bandwidth control plane. This command is its controller, its host
// agent, its client and its lab.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/parley-sdn/parley/document"
)

func main() { os.Exit(run()) }

func run() int {
	root := group("parley", "Share a network's bandwidth by guarantees, caps and weights",
		checkCommand(), allocateCommand(), applyCommand(), allocationsCommand(), statusCommand(), discoverCommand(),
		controllerCommand(), agentCommand(), labCommand(), demoCommand())
	root.SilenceErrors, root.SilenceUsage = true, true
	cmd, err := root.ExecuteC()
	switch {
	case err == nil:
		return 0
	case !errors.As(err, new(failure)):
		fmt.Fprintf(os.Stderr, "parley: %v\nSee \"%s --help\".\n", err, cmd.CommandPath())
		return 2
	case errors.As(err, new(document.Problems)):
		fmt.Fprintln(os.Stderr, err)
	case errors.Is(err, context.Canceled):
		fmt.Fprintln(os.Stderr, "parley: interrupted")
	default:
		fmt.Fprintln(os.Stderr, "parley:", err)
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
