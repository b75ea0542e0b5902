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

// Settings of the embedded etcd.
const (
	// keptRevisions bounds the size of the database. Parley's own history does not depend on old revisions.
	keptRevisions = "1000"
	// Raft holds requests in memory until a snapshot, and a few beyond it. Requests can be large, so both counts are low.
	snapshotEvery     = 200
	keptAfterSnapshot = 10
	// The only member need not wait long to elect itself. etcd demands at least five ticks for an election.
	tickMs     = 50
	electionMs = 5 * tickMs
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
	c.AutoCompactionMode = embed.CompactorModeRevision
	c.AutoCompactionRetention = keptRevisions
	c.SnapshotCount = snapshotEvery
	c.SnapshotCatchUpEntries = keptAfterSnapshot
	c.TickMs = tickMs
	c.ElectionMs = electionMs
	encoder := zapcore.NewConsoleEncoder(zap.NewDevelopmentEncoderConfig())
	core := zapcore.NewCore(encoder, zapcore.Lock(os.Stderr), level)
	c.ZapLoggerBuilder = embed.NewZapLoggerBuilder(zap.New(core).Named("etcd"))
	return c
}
