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

// commit runs one or more operations in one transaction, if all the guards hold.
// A guard that fails is no error: the caller must look at the reply's Succeeded.
//
// The last operation is never nested. etcd checks its NOSPACE alarm only against puts that are not,
// so a write that should heed the alarm must end with a put.
func (s *Store) commit(ctx context.Context, guards []clientv3.Cmp, ops ...clientv3.Op) (*clientv3.TxnResponse, error) {
	bounded, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	last := len(ops) - 1
	reply, err := s.client.Txn(bounded).If(guards...).Then(slices.Concat(nest(ops[:last]), ops[last:])...).Commit()
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, fmt.Errorf("%w: %s", ErrUnavailable, s.diagnose(ctx))
	}
	return reply, explain(err)
}

// explain turns an error of etcd's client into one of this package's, with the remedy if there is one.
func explain(err error) error {
	switch {
	case err == nil, errors.Is(err, ErrUnavailable):
		return err
	case errors.Is(err, rpctypes.ErrNoSpace):
		return fmt.Errorf("%w: %w", ErrUnavailable, ErrFull)
	case errors.Is(err, rpctypes.ErrRequestTooLarge), status.Code(err) == codes.ResourceExhausted:
		return ErrTooLarge
	case errors.Is(err, rpctypes.ErrUserEmpty):
		return fmt.Errorf("%w: %w; give --etcd-user and --etcd-password-file", ErrUnavailable, err)
	case errors.Is(err, rpctypes.ErrPermissionDenied):
		return fmt.Errorf("%w: %w; the user's role must read and write all keys under %s, after any --etcd-prefix", ErrUnavailable, err, root)
	}
	return fmt.Errorf("%w: %w", ErrUnavailable, err)
}

// holds returns a guard that a key has a value. An empty value stands for an absent key.
func holds(key, value string) clientv3.Cmp {
	if value == "" {
		return clientv3.Compare(clientv3.Version(key), "=", 0)
	}
	return clientv3.Compare(clientv3.Value(key), "=", value)
}

// probeWrite returns why etcd would refuse a write, or nil. It changes nothing: its guard never
// holds, but etcd checks its alarms and the user's rights before it looks at guards.
func (s *Store) probeWrite(ctx context.Context) error {
	never := clientv3.Compare(clientv3.Version(probeKey), "<", 0)
	_, err := s.commit(ctx, []clientv3.Cmp{never}, clientv3.OpPut(probeKey, ""))
	return err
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
	const group = 32 // three levels of this size, and a short one above them, stay within the limit
	if len(ops) <= group {
		return ops
	}
	var groups []clientv3.Op
	for some := range slices.Chunk(ops, group) {
		groups = append(groups, clientv3.OpTxn(nil, some, nil))
	}
	return nest(groups)
}
