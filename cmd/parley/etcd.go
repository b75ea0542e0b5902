package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/parley-sdn/parley/internal/credentials/identity"
	"github.com/parley-sdn/parley/store"
)

// etcdFlags holds the flags of "parley controller" that choose its etcd.
type etcdFlags struct {
	dataDir, listen string // of the embedded etcd

	endpoints          []string // of an external one
	tlsDir, prefix     string
	user, passwordFile string
}

func (e *etcdFlags) addTo(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&e.dataDir, "data-dir", "parley-data", "the `folder` of the embedded etcd")
	flags.StringVar(&e.listen, "etcd-listen", "", "the `address` of the embedded etcd, for etcdctl (default unix:DATA-DIR/etcd.sock)")
	flags.StringSliceVar(&e.endpoints, "etcd", nil, "the `URLs` of an external etcd")
	flags.StringVar(&e.tlsDir, "etcd-tls", "", "a `folder` with ca.pem, cert.pem and key.pem for that etcd")
	flags.StringVar(&e.prefix, "etcd-prefix", "", "a `path` to put before every key in that etcd, like /east")
	flags.StringVar(&e.user, "etcd-user", "", "the `name` with which to log in to that etcd")
	flags.StringVar(&e.passwordFile, "etcd-password-file", "", "the `file` with that user's password")
	cmd.MarkFlagsMutuallyExclusive("etcd", "data-dir")
	cmd.MarkFlagsMutuallyExclusive("etcd", "etcd-listen")
}

func (e *etcdFlags) isExternal() bool { return len(e.endpoints) > 0 }

// validate returns the first problem with the flags.
func (e *etcdFlags) validate(s *security) (err error) {
	if !e.isExternal() && cmp.Or(e.prefix, e.user, e.passwordFile) != "" {
		return errors.New("--etcd-prefix, --etcd-user and --etcd-password-file go with --etcd")
	}
	if (e.user == "") != (e.passwordFile == "") {
		return errors.New("--etcd-user and --etcd-password-file go together")
	}
	if e.listen != "" {
		err = s.check("etcd-listen", "a Unix socket", e.listen)
	}
	allHTTPS := e.isExternal()
	for _, endpoint := range e.endpoints {
		if !strings.HasPrefix(endpoint, "https://") {
			allHTTPS = false
			hostPort := strings.TrimSuffix(strings.TrimPrefix(endpoint, "http://"), "/")
			err = cmp.Or(err, s.check("etcd", "an https:// URL", hostPort))
		}
	}
	if e.tlsDir != "" && !allHTTPS {
		err = cmp.Or(err, errors.New("--etcd-tls goes with --etcd URLs that start with https://"))
	}
	return err
}

func (e *etcdFlags) open(ctx context.Context, log *slog.Logger) (*store.Store, error) {
	if e.isExternal() {
		return e.dial(log)
	}
	return e.embed(ctx, log)
}

func (e *etcdFlags) dial(log *slog.Logger) (_ *store.Store, err error) {
	config := store.Config{Endpoints: e.endpoints, Prefix: e.prefix, User: e.user}
	if e.passwordFile != "" {
		config.Password, err = readPassword(e.passwordFile)
		if err != nil {
			return nil, fmt.Errorf("--etcd-password-file: %w", err)
		}
	}
	if e.tlsDir != "" {
		config.TLS, err = identity.Load(e.tlsDir)
		if err != nil {
			return nil, fmt.Errorf("--etcd-tls: %w", err)
		}
		if role, _ := identity.Own(config.TLS); role == identity.Controller {
			log.Warn("--etcd-tls has a controller's certificate; an etcd set up by \"parley certs\" takes that in etcd-client")
		}
	}
	return store.Dial(config)
}

// readPassword drops the byte order mark and line ends that editors add. Spaces may belong to a password.
func readPassword(path string) (string, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	password := strings.TrimRight(strings.TrimPrefix(string(data), "\ufeff"), "\r\n")
	if password == "" || strings.Contains(password, "\n") {
		return "", fmt.Errorf("%s does not hold a password, which is one line", path)
	}
	return password, nil
}

func (e *etcdFlags) embed(ctx context.Context, log *slog.Logger) (*store.Store, error) {
	dir, err := filepath.Abs(e.dataDir)
	if err != nil {
		return nil, err
	}
	const longestSocketPath = 107 // Linux's limit for a Unix socket
	if socket := filepath.Join(dir, "etcd.sock"); e.listen == "" && len(socket) <= longestSocketPath {
		e.listen = "unix:" + socket
	}
	log.Info("starting the embedded etcd", "data", dir, "etcdctl", cmp.Or(e.listen, "needs --etcd-listen"))
	return store.Embed(ctx, dir, e.listen)
}
