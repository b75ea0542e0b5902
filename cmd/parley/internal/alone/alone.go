// Package alone runs "parley agent -f": one host, whose documents are in files.
//
// It is an ordinary agent with a controller in the same process, so the same code decides, checks
// and explains as in a site. The two talk through memory, and the files take the place of etcd.
//
// The files and the machine are polled. Unlike notifications, that sees every way to save a file or
// to swap a link, on any file system. A file may be read while it is being written, so a change
// counts only once two polls agree. Files that are bad change nothing: the last good ones stay in
// force, and go on following the machine and the clock.
package alone

import (
	"context"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/test/bufconn"

	"github.com/parley-sdn/parley/api/server"
	"github.com/parley-sdn/parley/controller"
	"github.com/parley-sdn/parley/hostagent"
)

// pipeBytes is the buffer in each direction between the agent and its controller.
const pipeBytes = 16 << 10

// Config says what is enforced, and where.
type Config struct {
	Agent hostagent.Config // with a Log, and no Controllers
	Paths []string         // as -f takes them
	Stdin io.Reader
	HTTP  net.Listener // serves the live routes and the dashboard, unless it is nil
}

// Run shapes until ctx ends. If the files are bad from the start, it fails and
// changes nothing, unless the agent is to keep trying.
func Run(ctx context.Context, c Config) error {
	w := newWatcher(c)
	if err := w.start(); err != nil && !c.Agent.KeepTrying {
		return err
	}
	pipe := bufconn.Listen(pipeBytes)
	c.Agent.Local = local{pipe, w}
	group, running := errgroup.WithContext(ctx)
	group.Go(func() error { return control(running, c, w, pipe) })
	group.Go(func() error { return hostagent.Run(running, c.Agent) })
	if err := group.Wait(); err != nil {
		return err
	}
	w.logStop()
	return nil
}

// control runs the agent's controller and its REST routes, until ctx ends.
func control(ctx context.Context, c Config, w *watcher, agents net.Listener) error {
	// The watcher logs what matters. The controller would tell of members and sessions.
	loop := controller.New(controller.Config{Name: c.Agent.Host, Agents: agents, Advertise: "local", Log: slog.New(slog.DiscardHandler)})
	machine, _ := os.Hostname()
	handler, err := server.New(server.Config{Controller: loop, Files: describe(c.Paths), Names: []string{machine}, Log: c.Agent.Log})
	if err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return loop.RunAlone(ctx, w.watch) })
	if c.HTTP != nil {
		group.Go(func() error { return server.Serve(ctx, c.HTTP, handler, nil, c.Agent.Log) })
	}
	return group.Wait()
}

// local implements hostagent.Local.
type local struct {
	pipe    *bufconn.Listener
	watcher *watcher
}

func (l local) Dial(ctx context.Context) (net.Conn, error) { return l.pipe.DialContext(ctx) }
func (l local) Rejected() error                            { return l.watcher.latest.Load().Rejected }

// describe names the files for a user who is in another folder.
func describe(paths []string) string {
	names := slices.Clone(paths)
	for i, path := range paths {
		if path == "-" {
			names[i] = "its standard input"
		} else if absolute, err := filepath.Abs(path); err == nil {
			names[i] = absolute
		}
	}
	return strings.Join(names, ", ")
}
