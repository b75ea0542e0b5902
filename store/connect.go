package store

import (
	"crypto/tls"
	"fmt"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/namespace"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
)

const (
	// keepAliveEvery is how often an idle connection is pinged. gRPC allows no shorter time.
	keepAliveEvery = 10 * time.Second
	// maxPrefixBytes bounds Config.Prefix, for which each key in a large write must leave room.
	maxPrefixBytes = 128
)

// reconnectBackoff is much shorter than gRPC's default, whose pauses a member's lease would not outlast.
var reconnectBackoff = backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 1.5, Jitter: 0.2, MaxDelay: leaseFor / 4}

// Config says how to reach an external etcd.
type Config struct {
	Endpoints []string
	TLS       *tls.Config // nil for none
	// Prefix goes before every key, so that "/east" and "/east/" both give /east/parley/v1/….
	Prefix string
	// User, if it is not empty, logs in with Password. It needs to read and write just the Store's own keys.
	User, Password string
}

// Connect uses an external etcd. It does not wait until etcd answers. With a nil secure there is no TLS.
func Connect(endpoints []string, secure *tls.Config) (*Store, error) {
	return Dial(Config{Endpoints: endpoints, TLS: secure})
}

// Dial is Connect for an etcd that is shared, or asks for a password.
func Dial(c Config) (*Store, error) {
	if len(c.Prefix) > maxPrefixBytes {
		return nil, fmt.Errorf("the prefix for etcd has %d bytes, and may have %d", len(c.Prefix), maxPrefixBytes)
	}
	options := []grpc.DialOption{grpc.WithConnectParams(grpc.ConnectParams{Backoff: reconnectBackoff, MinConnectTimeout: leaseFor})}
	if c.User != "" {
		user := &login{user: c.User, password: c.Password}
		options = append(options, user.dialOptions()...)
	}
	client, err := clientv3.New(clientv3.Config{
		Endpoints:            c.Endpoints,
		TLS:                  c.TLS,
		Logger:               zap.NewNop(),
		MaxCallSendMsgSize:   maxRequest,
		DialKeepAliveTime:    keepAliveEvery,
		DialKeepAliveTimeout: timeout,
		DialOptions:          options,
	})
	if err != nil {
		return nil, fmt.Errorf("connect to etcd: %w", err)
	}
	if prefix := strings.TrimSuffix(c.Prefix, "/"); prefix != "" {
		client.KV = namespace.NewKV(client.KV, prefix)
		client.Watcher = namespace.NewWatcher(client.Watcher, prefix)
	}
	return newStore(client, nil), nil
}
