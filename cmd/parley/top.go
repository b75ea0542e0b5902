package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/cmd/parley/internal/show"
)

// terminal returns standard output if it is one.
func terminal(cmd *cobra.Command) *os.File {
	if f, ok := cmd.OutOrStdout().(*os.File); ok && term.IsTerminal(int(f.Fd())) {
		return f
	}
	return nil
}

func topCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "top", Short: "Show the tree of services, live", Args: cobra.NoArgs,
		Long:    "Show the tree of services on a host, in a rack, or else across the fabric, anew every second.\nThe key q quits. If the output is no terminal, the tree is printed once.",
		Example: "  parley top --rack r1",
	}
	client, out := serverFlag(cmd), outputFlag(cmd)
	filter := filterFlags(cmd, client, "host", "rack", "service")
	cmd.MarkFlagsMutuallyExclusive("host", "rack")
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		tree, err := client.Services(cmd.Context(), *filter)
		screen := terminal(cmd)
		if err != nil || out.json || screen == nil {
			return emit(out, tree, err, func(w io.Writer, tree api.Services) { show.Tree(w, tree, 0) })
		}
		ctx, stop := interruptible(cmd)
		defer stop()
		animate(ctx, screen, func(ctx context.Context, w io.Writer, height int) {
			if tree, err := client.Services(ctx, *filter); err != nil {
				fmt.Fprintln(w, err)
			} else {
				show.Tree(w, tree, height)
			}
		})
		return nil
	})
	return cmd
}

// animate draws a frame every second, until ctx ends or a key says so, and leaves the terminal as it was.
func animate(ctx context.Context, screen *os.File, draw func(ctx context.Context, w io.Writer, height int)) {
	const enter, leave, home, clearLine, clearRest = "\x1b[?1049h\x1b[?25l", "\x1b[?25h\x1b[?1049l", "\x1b[H", "\x1b[K", "\x1b[J"
	ctx, quit := context.WithCancel(ctx)
	defer quit()
	if before, err := term.MakeRaw(int(os.Stdin.Fd())); err == nil {
		defer term.Restore(int(os.Stdin.Fd()), before) //nolint:errcheck // nothing more could be done
		go func() {
			defer quit()
			for key := []byte{0}; !bytes.ContainsAny(key, "qQ\x03\x04"); {
				if _, err := os.Stdin.Read(key); err != nil {
					return
				}
			}
		}()
	}
	fmt.Fprint(screen, enter)
	defer fmt.Fprint(screen, leave)
	for ticks := time.Tick(time.Second); ctx.Err() == nil; {
		width, height, _ := term.GetSize(int(screen.Fd()))
		if width == 0 {
			width, height = 80, 24
		}
		var frame, lines strings.Builder
		draw(ctx, show.Plain{Writer: &frame}, height)
		for line := range strings.Lines(frame.String()) {
			fmt.Fprintf(&lines, "%.*s%s\r\n", width-1, strings.TrimSuffix(line, "\n"), clearLine)
		}
		fmt.Fprint(screen, home, lines.String(), "q quits", clearRest)
		select {
		case <-ticks:
		case <-ctx.Done():
		}
	}
}
