package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/parley-sdn/parley/api/server"
	"github.com/parley-sdn/parley/controller"
	"github.com/parley-sdn/parley/internal/address"
	"github.com/parley-sdn/parley/store"
)

type controllerFlags struct {
	name                 string
	dataDir, etcdListen  string
	etcd                 []string
	http, grpc, openflow string
}

func controllerCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "controller", Short: "Run the controller", Args: cobra.NoArgs,
		Example: "  parley controller --data-dir /var/lib/parley\n  parley controller --etcd http://127.0.0.1:2379",
	}
	var c controllerFlags
	flags := cmd.Flags()
	c.name, _ = os.Hostname()
	flags.StringVar(&c.name, "name", c.name, "its `name` in the status")
	flags.StringVar(&c.dataDir, "data-dir", "parley-data", "the `folder` of the embedded etcd")
	flags.StringVar(&c.etcdListen, "etcd-listen", "", "the `address` of the embedded etcd, for etcdctl (default unix:DATA-DIR/etcd.sock)")
	flags.StringSliceVar(&c.etcd, "etcd", nil, "the `URLs` of an external etcd")
	flags.StringVar(&c.http, "http", defaultHTTP, "the `address` for REST")
	flags.StringVar(&c.grpc, "grpc", "127.0.0.1:7654", "the `address` for agents")
	flags.StringVar(&c.openflow, "openflow", "127.0.0.1:6653", "the `address` for switches")
	cmd.MarkFlagsMutuallyExclusive("etcd", "data-dir")
	cmd.MarkFlagsMutuallyExclusive("etcd", "etcd-listen")
	check := insecureFlag(cmd)
	cmd.PreRunE = func(*cobra.Command, []string) error {
		err := cmp.Or(check("http", c.http), check("grpc", c.grpc), check("openflow", c.openflow))
		if c.etcdListen != "" {
			err = cmp.Or(err, check("etcd-listen", c.etcdListen))
		}
		for _, endpoint := range c.etcd {
			if !strings.HasPrefix(endpoint, "https://") {
				err = cmp.Or(err, check("etcd", strings.TrimSuffix(strings.TrimPrefix(endpoint, "http://"), "/")))
			}
		}
		return err
	}
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		ctx, stop := interruptible(cmd)
		defer stop()
		return c.run(ctx, slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil)))
	})
	return cmd
}

func (c controllerFlags) run(ctx context.Context, log *slog.Logger) error {
	listeners := map[string]net.Listener{}
	for _, flag := range [][2]string{{"http", c.http}, {"grpc", c.grpc}, {"openflow", c.openflow}} {
		listener, err := address.Listen(flag[1])
		if err != nil {
			return fmt.Errorf("--%s: %w", flag[0], err)
		}
		defer listener.Close()
		listeners[flag[0]] = listener
	}
	documents, err := c.openStore(ctx, log)
	if err != nil {
		return err
	}
	defer documents.Close()
	log.Info("listening", "http", listeners["http"].Addr(), "grpc", listeners["grpc"].Addr(), "openflow", listeners["openflow"].Addr())

	loop := controller.New(controller.Config{Name: c.name, Store: documents, Agents: listeners["grpc"], Switches: listeners["openflow"], Log: log})
	web := &http.Server{Handler: server.New(documents, loop), ReadHeaderTimeout: 10 * time.Second, ReadTimeout: time.Minute, IdleTimeout: 2 * time.Minute}
	group, ctx := errgroup.WithContext(ctx)
	web.BaseContext = func(net.Listener) context.Context { return ctx } // ends the streams
	group.Go(func() error { return loop.Run(ctx) })
	group.Go(func() error {
		if err := web.Serve(listeners["http"]); !errors.Is(err, http.ErrServerClosed) {
			return err
		}
		return nil
	})
	<-ctx.Done()
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
	defer cancel()
	_ = web.Shutdown(grace) // a write that is cut short is still whole or absent
	return group.Wait()
}

func (c controllerFlags) openStore(ctx context.Context, log *slog.Logger) (*store.Store, error) {
	if len(c.etcd) > 0 {
		return store.Connect(c.etcd)
	}
	dir, err := filepath.Abs(c.dataDir)
	if err != nil {
		return nil, err
	}
	const longestSocketPath = 107
	if socket := filepath.Join(dir, "etcd.sock"); c.etcdListen == "" && len(socket) <= longestSocketPath {
		c.etcdListen = "unix:" + socket
	}
	log.Info("starting the embedded etcd", "data", dir, "etcdctl", cmp.Or(c.etcdListen, "needs --etcd-listen"))
	return store.Embed(ctx, dir, c.etcdListen)
}
