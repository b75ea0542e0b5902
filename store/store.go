// Package store keeps Parley's documents in etcd, embedded or external.
//
// Anyone with etcdctl can write a document that cannot be admitted. So the
// store also keeps a copy of the last set that was, and that set is in force.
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

// timeout bounds each call to etcd, whose client would otherwise wait for ever.
const timeout = 5 * time.Second

// The errors that callers can tell apart, beside document.Problems.
var (
	ErrNotFound    = errors.New("is not found")
	ErrUnavailable = errors.New("etcd is unavailable")
	ErrTooLarge    = errors.New("the change is larger than etcd takes in one request; apply fewer documents at once, or raise etcd's --max-request-bytes")
)

// Store is safe for concurrent use, also with other Stores on the same etcd.
type Store struct {
	client *clientv3.Client
	stop   func()        // ends the embedded server
	turn   chan struct{} // held during a write, so that this Store's writers do not make each other retry
}

func newStore(client *clientv3.Client, stop func()) *Store {
	return &Store{client: client, stop: stop, turn: make(chan struct{}, 1)}
}

// Connect uses an external etcd. It does not wait until that answers. secure may be nil.
func Connect(endpoints []string, secure *tls.Config) (*Store, error) {
	client, err := clientv3.New(clientv3.Config{
		Endpoints: endpoints, Logger: zap.NewNop(), MaxCallSendMsgSize: maxRequest,
		DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: timeout, TLS: secure,
		// A lease would not outlast the usual pauses between attempts.
		DialOptions: []grpc.DialOption{grpc.WithConnectParams(grpc.ConnectParams{
			Backoff: backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 1.5, Jitter: 0.2, MaxDelay: leaseFor / 4}, MinConnectTimeout: leaseFor,
		})},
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

// Entry is a stored document. It need not be a good one.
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
