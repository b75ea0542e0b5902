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
)

// commit runs any number of operations in one transaction, if all the guards hold.
// A guard that fails is no error: the caller must look at the reply's Succeeded.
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
	const diagnoseTimeout = timeout / 20 // short, since the caller has waited a whole timeout already
	ctx, cancel := context.WithTimeout(ctx, diagnoseTimeout)
	defer cancel()
	where := strings.Join(s.client.Endpoints(), ",")
	maintenance := etcdserverpb.NewMaintenanceClient(s.client.ActiveConnection())
	_, err := maintenance.Status(ctx, new(etcdserverpb.StatusRequest), grpc.WaitForReady(false))
	if status.Code(err) == codes.Unavailable {
		return where + ": " + status.Convert(err).Message()
	}
	return where + " " + silence
}

// nest groups operations into inner transactions, to get past etcd's limit of 128 operations.
// That limit applies to the sum of the lengths of the lists that enclose an operation, not to the total.
func nest(ops []clientv3.Op) []clientv3.Op {
	const group = 32 // four levels of this size stay within the limit
	if len(ops) <= group {
		return ops
	}
	var groups []clientv3.Op
	for some := range slices.Chunk(ops, group) {
		groups = append(groups, clientv3.OpTxn(nil, some, nil))
	}
	return nest(groups)
}
