package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/parley-sdn/parley/document"
)

const (
	root = "/parley/v1/"
	// admittedKey holds the manifest of the set in force. Every write of Parley's changes it.
	admittedKey = root + "admitted"
	// textPrefix holds the texts that the manifest names, each under its digest.
	textPrefix = root + "texts/"
	// historyPrefix holds the Records, and pastPrefix the texts that each replaced.
	historyPrefix, pastPrefix = root + "history/", root + "past/"
	// memberPrefix holds the running controllers, each under a lease.
	memberPrefix = root + "controllers/"
	// epochKey holds what is added to a revision to make State.Epoch.
	epochKey = root + "epoch"
	// secretKey holds State.Secret. If it is deleted, a new one is made.
	secretKey = root + "secret"

	maxRequest = 32 << 20
)

var kinds = []document.Kind{document.Topology, document.Policy}

func kindPrefix(kind document.Kind) string { return root + kind.Plural() + "/" }

func documentKey(id document.ID) string { return kindPrefix(id.Kind) + id.Name }

func entries(kind document.Kind, reply *etcdserverpb.ResponseOp) (found []Entry) {
	for _, kv := range reply.GetResponseRange().GetKvs() {
		id := document.ID{Kind: kind, Name: strings.TrimPrefix(string(kv.Key), kindPrefix(kind))}
		found = append(found, Entry{id, string(kv.Value), kv.ModRevision})
	}
	return found
}

// commit runs one transaction, of any number of operations.
func (s *Store) commit(ctx context.Context, guards []clientv3.Cmp, ops ...clientv3.Op) (*clientv3.TxnResponse, error) {
	bounded, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	reply, err := s.client.Txn(bounded).If(guards...).Then(nest(ops)...).Commit()
	switch {
	case err == nil:
		return reply, nil
	case errors.Is(err, rpctypes.ErrRequestTooLarge), status.Code(err) == codes.ResourceExhausted:
		return nil, ErrTooLarge
	case errors.Is(err, context.DeadlineExceeded):
		return nil, fmt.Errorf("%w: %s", ErrUnavailable, s.diagnose(ctx))
	}
	return nil, fmt.Errorf("%w: %w", ErrUnavailable, err)
}

// diagnose says why a call got no answer. etcd's client waits for a connection, and does not tell why there is none.
func (s *Store) diagnose(ctx context.Context) string {
	silence := fmt.Sprintf("did not answer within %v", timeout)
	if s.IsEmbedded() {
		return "it " + silence
	}
	ctx, cancel := context.WithTimeout(ctx, timeout/20)
	defer cancel()
	where := strings.Join(s.client.Endpoints(), ",")
	_, err := etcdserverpb.NewMaintenanceClient(s.client.ActiveConnection()).Status(ctx, new(etcdserverpb.StatusRequest), grpc.WaitForReady(false))
	if status.Code(err) == codes.Unavailable {
		return where + ": " + status.Convert(err).Message()
	}
	return where + " " + silence
}

// nest groups operations into inner transactions. etcd allows 128 on the way
// from a transaction down to any one of them, however many there are in all.
func nest(ops []clientv3.Op) []clientv3.Op {
	const group = 32
	if len(ops) <= group {
		return ops
	}
	var groups []clientv3.Op
	for some := range slices.Chunk(ops, group) {
		groups = append(groups, clientv3.OpTxn(nil, some, nil))
	}
	return nest(groups)
}
