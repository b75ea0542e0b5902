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

// terminal returns standard output if that is a terminal, and otherwise nil.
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
	client := serverFlag(cmd)
	out := outputFlag(cmd)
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

// ANSI escape sequences.
const (
	enterFullScreen  = "\x1b[?1049h\x1b[?25l" // switch to the alternate screen, and hide the cursor
	leaveFullScreen  = "\x1b[?25h\x1b[?1049l"
	cursorHome       = "\x1b[H"
	clearToLineEnd   = "\x1b[K"
	clearToScreenEnd = "\x1b[J"
)

// The size that is assumed for a terminal that reports none.
const defaultWidth, defaultHeight = 80, 24

// quitKeys includes Ctrl-C and Ctrl-D, which a raw terminal passes on as plain bytes.
const quitKeys = "qQ\x03\x04"

// animate draws a frame every second, until ctx ends or the user quits, and leaves the terminal as it was.
func animate(ctx context.Context, screen *os.File, draw func(ctx context.Context, w io.Writer, height int)) {
	ctx, quit := context.WithCancel(ctx)
	defer quit()
	if before, err := term.MakeRaw(int(os.Stdin.Fd())); err == nil {
		defer term.Restore(int(os.Stdin.Fd()), before) //nolint:errcheck // nothing more could be done
		go func() {
			defer quit()
			awaitQuitKey()
		}()
	}
	fmt.Fprint(screen, enterFullScreen)
	defer fmt.Fprint(screen, leaveFullScreen)
	ticks := time.Tick(time.Second)
	for ctx.Err() == nil {
		width, height, _ := term.GetSize(int(screen.Fd()))
		if width == 0 {
			width, height = defaultWidth, defaultHeight
		}
		var frame strings.Builder
		draw(ctx, show.Plain{Writer: &frame}, height)
		paint(screen, frame.String(), width)
		select {
		case <-ticks:
		case <-ctx.Done():
		}
	}
}

// awaitQuitKey returns when the user presses one of quitKeys, or standard input ends.
func awaitQuitKey() {
	key := []byte{0}
	for !bytes.ContainsAny(key, quitKeys) {
		if _, err := os.Stdin.Read(key); err != nil {
			return
		}
	}
}

// paint writes a frame over the previous one, with each line cut short so that none wraps.
func paint(screen io.Writer, frame string, width int) {
	var lines strings.Builder
	for line := range strings.Lines(frame) {
		fmt.Fprintf(&lines, "%.*s%s\r\n", width-1, strings.TrimSuffix(line, "\n"), clearToLineEnd)
	}
	fmt.Fprint(screen, cursorHome, lines.String(), "q quits", clearToScreenEnd)
}
