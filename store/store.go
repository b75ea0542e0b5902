// Package store keeps Parley's documents in etcd, embedded or external.
//
// Open a Store with Embed, Connect or Dial. Apply and Rollback change the documents, and Watch reports
// what is in force. A write reads a snapshot of etcd, checks that the resulting set of documents
// can be admitted, and commits only if no other write came in between; otherwise it starts again.
// Each change is recorded in a history. Controllers also find each other here, through Join,
// and keep the hosts that join a rack by themselves, through SaveHosts.
//
// Anyone with etcdctl can write a document that cannot be admitted. So the store keeps two sets:
// the stored set, as operators wrote it, and the admitted set, which is the last good one and is
// in force. Normally the two are equal.
//
// When etcd does not answer, calls fail with ErrUnavailable, and a write has then been made
// either whole or not at all. Watch keeps the last good policy through an outage. A write that is
// too large for one request is staged in parts, and committed by one small transaction.
//
// etcd may come back empty, or from a backup. So each Store holds the latest that it has seen, with
// a stamp on each document and each recent deletion. Whenever it reads etcd, it first gives back
// what etcd lacks: the later stamp wins. A write fails its guards if etcd was replaced after the read, so it
// cannot come before that recovery. The decision is in merge.go, and the reading in memory.go.
package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/parley-sdn/parley/document"
)

const (
	// timeout bounds each call to etcd, whose client would otherwise wait for ever.
	timeout = 5 * time.Second
	// maxRequest is in bytes. It leaves room for the largest write that the REST API takes.
	maxRequest = 32 << 20
)

// The errors that callers can tell apart, beside document.Problems.
var (
	ErrNotFound    = errors.New("is not found")
	ErrUnavailable = errors.New("etcd is unavailable")
	ErrTooLarge    = errors.New("etcd refuses a request as too large; keep to 10,000 documents, and leave etcd's --max-request-bytes at 1.5 MiB or more")
	// ErrFull comes wrapped together with ErrUnavailable.
	ErrFull = errors.New(`its database is full (the NOSPACE alarm), so it takes no writes and no new controllers; ` +
		`make room with "etcdctl compact REVISION" and "etcdctl defrag", or raise --quota-backend-bytes, and then run "etcdctl alarm disarm"`)
)

// Store is safe for concurrent use, also with other Stores on the same etcd.
type Store struct {
	client *clientv3.Client
	stop   func() // ends the embedded server; nil if etcd is external
	// writeLock is held during a write, so that this Store's writers do not make each other retry.
	// It is a channel so that a writer can give up waiting.
	writeLock chan struct{}
	// abandonedAfter is how long another writer's staging may stand still before this Store takes over.
	abandonedAfter time.Duration
	memory         memory
	troubles       troubles
}

func newStore(client *clientv3.Client, stop func()) *Store {
	return &Store{
		client:         client,
		stop:           stop,
		writeLock:      make(chan struct{}, 1),
		abandonedAfter: timeout, // no step of a live writer takes longer
		troubles:       troubles{log: slog.Default()},
	}
}

// SetLog says where errors go that no call returns, instead of slog.Default(). Call it before any other method.
func (s *Store) SetLog(log *slog.Logger) { s.troubles.log = log }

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
	keys, err := s.readKeys(ctx, clientv3.OpGet(documentKey(id)))
	if err != nil {
		return Entry{}, err
	}
	if kv := keys[documentKey(id)]; kv != nil {
		return Entry{id, string(kv.Value), kv.ModRevision}, nil
	}
	return Entry{}, fmt.Errorf("document %s %w", id, ErrNotFound)
}

// List returns the documents of a kind, in name order.
func (s *Store) List(ctx context.Context, kind document.Kind) ([]Entry, error) {
	keys, err := s.readKeys(ctx, clientv3.OpGet(kindPrefix(kind), clientv3.WithPrefix()))
	if err != nil {
		return nil, err
	}
	return keys.entries(kind), nil
}
