package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/parley-sdn/parley/api/server"
	"github.com/parley-sdn/parley/controller"
	"github.com/parley-sdn/parley/internal/credentials/identity"
	"github.com/parley-sdn/parley/internal/transport/address"
	"github.com/parley-sdn/parley/store"
)

const defaultGRPC = "127.0.0.1:7654"

type controllerFlags struct {
	name, advertise              string
	dataDir, etcdListen, etcdTLS string
	etcd, httpNames              []string
	http, grpc, openflow         string
	tokens                       string
	*security
}

func controllerCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "controller", Short: "Run a controller", Args: cobra.NoArgs,
		Example: "  parley controller --data-dir /var/lib/parley\n" +
			"  parley controller --tls /etc/parley/controller --grpc :7654 --etcd https://etcd1:2379 --etcd-tls /etc/parley/etcd-client",
	}
	c, flags := controllerFlags{security: securityFlags(cmd)}, cmd.Flags()
	flags.StringVar(&c.name, "name", "", "its own `name` among the controllers (default: the machine's)")
	flags.StringVar(&c.advertise, "advertise", "", "the `address` at which others reach --grpc (default: that, or the machine's name if it has no host)")
	flags.StringVar(&c.dataDir, "data-dir", "parley-data", "the `folder` of the embedded etcd")
	flags.StringVar(&c.etcdListen, "etcd-listen", "", "the `address` of the embedded etcd, for etcdctl (default unix:DATA-DIR/etcd.sock)")
	flags.StringSliceVar(&c.etcd, "etcd", nil, "the `URLs` of an external etcd")
	flags.StringVar(&c.etcdTLS, "etcd-tls", "", "a `folder` with ca.pem, cert.pem and key.pem for that etcd")
	flags.StringVar(&c.http, "http", defaultHTTP, "the `address` for REST and the dashboard")
	flags.StringSliceVar(&c.httpNames, "http-name", nil, "further `names` to which it answers without tokens")
	flags.StringVar(&c.tokens, "tokens", "", "the `file` of tokens that REST then needs (default: "+tokensFile+" in the --tls folder, if it is there)")
	flags.StringVar(&c.grpc, "grpc", defaultGRPC, "the `address` for agents and other controllers")
	flags.StringVar(&c.openflow, "openflow", "127.0.0.1:6653", "the `address` for switches")
	cmd.MarkFlagsMutuallyExclusive("etcd", "data-dir")
	cmd.MarkFlagsMutuallyExclusive("etcd", "etcd-listen")
	cmd.PreRunE = func(*cobra.Command, []string) error { return c.validate() }
	cmd.RunE = action(func(cmd *cobra.Command, _ []string) error {
		spareMemory()
		ctx, stop := interruptible(cmd)
		defer stop()
		return c.run(ctx, slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil)))
	})
	return cmd
}

func (c *controllerFlags) validate() error {
	// One that cannot be read is taken too, and fails later.
	if _, err := os.Stat(filepath.Join(c.dir, tokensFile)); c.dir != "" && !errors.Is(err, os.ErrNotExist) {
		c.tokens = cmp.Or(c.tokens, filepath.Join(c.dir, tokensFile))
	}
	restLacks := c.lacks()
	if c.tokens == "" {
		restLacks = cmp.Or(restLacks, "--tokens")
	}
	err := cmp.Or(c.check("http", restLacks, c.http), c.check("grpc", c.lacks(), c.grpc), c.check("openflow", c.lacks(), c.openflow))
	if c.advertise != "" {
		err = cmp.Or(err, c.check("advertise", "", c.advertise))
	}
	if c.etcdListen != "" {
		err = cmp.Or(err, c.check("etcd-listen", "a Unix socket", c.etcdListen))
	}
	for _, endpoint := range c.etcd {
		if !strings.HasPrefix(endpoint, "https://") {
			err = cmp.Or(err, c.check("etcd", "an https:// URL", strings.TrimSuffix(strings.TrimPrefix(endpoint, "http://"), "/")))
		}
	}
	if c.etcdTLS != "" && (len(c.etcd) == 0 || slices.ContainsFunc(c.etcd, func(url string) bool { return !strings.HasPrefix(url, "https://") })) {
		err = cmp.Or(err, errors.New("--etcd-tls goes with --etcd URLs that start with https://"))
	}
	return err
}

func (c *controllerFlags) run(ctx context.Context, log *slog.Logger) error {
	secure, err := c.load(identity.Controller, "")
	if err != nil {
		return err
	}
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

	machine, _ := os.Hostname()
	config := controller.Config{Name: cmp.Or(c.name, machine), Advertise: c.advertise, Store: documents, Agents: listeners["grpc"], Switches: listeners["openflow"], TLS: secure, Log: log}
	if at, isTCP := config.Agents.Addr().(*net.TCPAddr); isTCP && at.IP.IsUnspecified() {
		config.Advertise = cmp.Or(c.advertise, net.JoinHostPort(machine, strconv.Itoa(at.Port)))
	}
	if c.name == "" && len(c.etcd) > 0 && !strings.HasSuffix(c.grpc, ":7654") { // it may share the machine with another
		config.Name += "-" + filepath.Base(config.Agents.Addr().String())
	}
	loop := controller.New(config)
	handler, err := server.New(server.Config{Store: documents, Controller: loop, Tokens: c.tokens, Names: append(c.httpNames, machine), Log: log})
	if err != nil {
		return err
	}
	log.Info("listening", "http", listeners["http"].Addr(), "grpc", config.Agents.Addr(), "openflow", config.Switches.Addr(), "tls", secure != nil, "tokens", c.tokens != "")
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return loop.Run(ctx) })
	group.Go(func() error { return server.Serve(ctx, listeners["http"], handler, secure, log) })
	return group.Wait()
}

func (c *controllerFlags) openStore(ctx context.Context, log *slog.Logger) (_ *store.Store, err error) {
	if len(c.etcd) > 0 {
		var secure *tls.Config
		if c.etcdTLS != "" {
			secure, err = identity.Load(c.etcdTLS)
			if err != nil {
				return nil, fmt.Errorf("--etcd-tls: %w", err)
			}
			if role, _ := identity.Own(secure); role == identity.Controller {
				log.Warn("--etcd-tls has a controller's certificate; an etcd set up by \"parley certs\" takes that in etcd-client")
			}
		}
		return store.Connect(c.etcd, secure)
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
