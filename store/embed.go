package store

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"

	"go.etcd.io/etcd/client/pkg/v3/fileutil"
	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3client"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/parley-sdn/parley/internal/transport/address"
)

// Embed runs a one-member etcd in this process, with its data under dir. If
// listen is not empty, etcdctl can reach it there, at host:port or unix:PATH.
func Embed(ctx context.Context, dir, listen string) (*Store, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	// Without this, a second etcd would wait in silence for the first one's files.
	lock, err := fileutil.TryLockFile(filepath.Join(dir, "lock"), os.O_WRONLY|os.O_CREATE, 0o600)
	if errors.Is(err, fileutil.ErrLocked) {
		return nil, fmt.Errorf("another controller is using the data directory %s", dir)
	} else if err != nil {
		return nil, err
	}
	level := zap.NewAtomicLevelAt(zap.ErrorLevel)
	server, err := embed.StartEtcd(embedConfig(dir, listen, level))
	if err != nil {
		return nil, errors.Join(fmt.Errorf("start etcd in %s: %w", dir, err), lock.Close())
	}
	stop := func() {
		level.SetLevel(zap.FatalLevel) // etcd logs its own closed listeners as errors
		server.Close()
		_ = lock.Close()
	}
	select {
	case <-server.Server.ReadyNotify():
		return newStore(v3client.New(server.Server), stop), nil
	case <-server.Server.StopNotify():
		err = fmt.Errorf("etcd in %s stopped while it was starting", dir)
	case <-ctx.Done():
		err = ctx.Err()
	}
	server.Server.HardStop()
	stop()
	return nil, err
}

func embedConfig(dir, listen string, level zap.AtomicLevel) *embed.Config {
	c := embed.NewConfig()
	c.Dir = filepath.Join(dir, "etcd")
	c.ListenPeerUrls, c.ListenClientUrls = nil, nil
	switch network, addr := address.Split(listen); {
	case listen == "":
	case network == "unix":
		c.ListenClientUrls = []url.URL{{Scheme: "unix", Path: addr}}
	default:
		c.ListenClientUrls = []url.URL{{Scheme: "http", Host: addr}}
	}
	c.EnableGRPCGateway = false // a web page could post to it
	c.MaxRequestBytes = maxRequest
	c.AutoCompactionMode, c.AutoCompactionRetention = embed.CompactorModeRevision, "1000"
	c.SnapshotCount, c.SnapshotCatchUpEntries = 200, 10 // raft holds that many requests in memory
	c.TickMs, c.ElectionMs = 50, 250                    // the only member need not wait long to elect itself
	core := zapcore.NewCore(zapcore.NewConsoleEncoder(zap.NewDevelopmentEncoderConfig()), zapcore.Lock(os.Stderr), level)
	c.ZapLoggerBuilder = embed.NewZapLoggerBuilder(zap.New(core).Named("etcd"))
	return c
}
