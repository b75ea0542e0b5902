// Package store keeps Parley's documents in etcd, embedded or external.
//
// Open a Store with Embed or Connect. Apply and Rollback change the documents, and Watch reports
// what is in force. A write reads a snapshot of etcd, checks that the resulting set of documents
// can be admitted, and commits only if no other write came in between; otherwise it starts again.
// Each change is recorded in a history. Controllers also find each other here, through Join.
//
// Anyone with etcdctl can write a document that cannot be admitted. So the store keeps two sets:
// the stored set, as operators wrote it, and the admitted set, which is the last good one and is
// in force. Normally the two are equal.
//
// When etcd does not answer, calls fail with ErrUnavailable, and a write has then been made
// either whole or not at all. Watch keeps the last good policy through an outage, and writes the
// documents back if etcd returns empty.
package store

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"

	"github.com/parley-sdn/parley/document"
)

const (
	// timeout bounds each call to etcd, whose client would otherwise wait for ever.
	timeout = 5 * time.Second
	// keepAliveEvery is how often an idle connection is pinged. gRPC allows no shorter time.
	keepAliveEvery = 10 * time.Second
	// maxRequest is in bytes. It leaves room for the largest write that the REST API takes.
	maxRequest = 32 << 20
)

// reconnectBackoff is much shorter than gRPC's default, whose pauses a member's lease would not outlast.
var reconnectBackoff = backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 1.5, Jitter: 0.2, MaxDelay: leaseFor / 4}

// The errors that callers can tell apart, beside document.Problems.
var (
	ErrNotFound    = errors.New("is not found")
	ErrUnavailable = errors.New("etcd is unavailable")
	ErrTooLarge    = errors.New("the change is larger than etcd takes in one request; apply fewer documents at once, or raise etcd's --max-request-bytes")
)

// Store is safe for concurrent use, also with other Stores on the same etcd.
type Store struct {
	client *clientv3.Client
	stop   func() // ends the embedded server; nil if etcd is external
	// writeLock is held during a write, so that this Store's writers do not make each other retry.
	// It is a channel so that a writer can give up waiting.
	writeLock chan struct{}
}

func newStore(client *clientv3.Client, stop func()) *Store {
	return &Store{client: client, stop: stop, writeLock: make(chan struct{}, 1)}
}

// Connect uses an external etcd. It does not wait until etcd answers. With a nil secure there is no TLS.
func Connect(endpoints []string, secure *tls.Config) (*Store, error) {
	client, err := clientv3.New(clientv3.Config{
		Endpoints:            endpoints,
		TLS:                  secure,
		Logger:               zap.NewNop(),
		MaxCallSendMsgSize:   maxRequest,
		DialKeepAliveTime:    keepAliveEvery,
		DialKeepAliveTimeout: timeout,
		DialOptions: []grpc.DialOption{
			grpc.WithConnectParams(grpc.ConnectParams{Backoff: reconnectBackoff, MinConnectTimeout: leaseFor}),
		},
	})
	if err != nil {
		return nil, fmt.Errorf("connect to etcd: %w", err)
	}
	return newStore(client, nil), nil
}

// Close ends the connection, and the embedded etcd if there is one.
func (s *Store) Close() {
	_ = s.client.Close()
	if s.IsEmbedded() {
		s.stop()
	}
}

// IsEmbedded reports whether etcd runs in this process.
func (s *Store) IsEmbedded() bool { return s.stop != nil }

// Entry is a stored document. If it was written directly to etcd, it may be invalid.
type Entry struct {
	document.ID
	Text     string
	Revision int64 // of its last change
}

// Get returns one document.
func (s *Store) Get(ctx context.Context, id document.ID) (Entry, error) {
	reply, err := s.commit(ctx, nil, clientv3.OpGet(documentKey(id)))
	if err != nil {
		return Entry{}, err
	}
	if found := entries(id.Kind, reply.Responses[0]); len(found) > 0 {
		return found[0], nil
	}
	return Entry{}, fmt.Errorf("document %s %w", id, ErrNotFound)
}

// List returns the documents of a kind, in name order.
func (s *Store) List(ctx context.Context, kind document.Kind) ([]Entry, error) {
	reply, err := s.commit(ctx, nil, clientv3.OpGet(kindPrefix(kind), clientv3.WithPrefix()))
	if err != nil {
		return nil, err
	}
	return entries(kind, reply.Responses[0]), nil
}
