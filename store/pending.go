package store

import (
	"bytes"
	"context"
	"encoding/gob"
	"fmt"
	"strings"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// These sizes follow from etcd's default limit of 1.5 MiB for a request.
const (
	// partBytes is the most that several mutations in one request add up to.
	partBytes = 1 << 20
	// maxMutationBytes is the most for a mutation that has a request to itself. The rest is for the guards.
	maxMutationBytes = 1536<<10 - 16<<10
	// mutationOverhead covers the framing of a mutation and its guard, with Config.Prefix in both.
	mutationOverhead = 64 + 2*maxPrefixBytes
)

// size returns an upper bound for the bytes that a mutation takes in a request.
func (m mutation) size() int { return 2*len(m.Key) + len(m.Value) + mutationOverhead }

func sizeOf(list []mutation) (size int) {
	for _, m := range list {
		size += m.size()
	}
	return size
}

// split divides mutations into batches that each fit into a request.
func split(list []mutation) (batches [][]mutation) {
	room := 0
	for _, m := range list {
		if m.size() > room {
			batches = append(batches, nil)
			room = partBytes
		}
		last := len(batches) - 1
		batches[last] = append(batches[last], m)
		room -= m.size()
	}
	return batches
}

// A pendingWrite is a large write that is committed, but whose parts are not all carried out.
// Any controller can finish it, and readers meanwhile apply the parts to what they read.
type pendingWrite struct {
	name     string
	revision int64 // of the commit
	parts    []part
}

// A part is a batch of mutations, stored under a key of its own.
type part struct {
	key       string
	mutations []mutation
}

// encode uses gob, since the escapes of JSON could make a text several times as long.
func (p part) encode() string {
	var encoded strings.Builder
	_ = gob.NewEncoder(&encoded).Encode(p.mutations) // strings and flags always encode
	return encoded.String()
}

// pendingWrite decodes the write that is pending. It returns nil if there is none.
func (k keyspace) pendingWrite() (*pendingWrite, error) {
	if k[pendingKey] == nil {
		return nil, nil
	}
	pending := &pendingWrite{name: k.value(pendingKey), revision: k[pendingKey].ModRevision}
	for _, kv := range k.under(partPrefix) {
		p := part{key: string(kv.Key)}
		if err := gob.NewDecoder(bytes.NewReader(kv.Value)).Decode(&p.mutations); err != nil {
			return nil, fmt.Errorf("%s is damaged; delete it with etcdctl, and apply the last change again: %w", p.key, err)
		}
		pending.parts = append(pending.parts, p)
	}
	return pending, nil
}

// applyTo does to a copy of the keys what finish does to etcd.
func (w *pendingWrite) applyTo(keys keyspace) {
	for _, p := range w.parts {
		for _, m := range p.mutations {
			if !isDocumentKey(m.Key) || keys[m.Key].GetModRevision() < w.revision {
				keys.apply(m, w.revision)
			}
		}
	}
}

// finish carries out a pending write, if there is one. Several controllers may do so at once.
func (s *Store) finish(ctx context.Context, w *pendingWrite) (err error) {
	defer func() { s.troubles.note(finishing, err) }()
	if w == nil {
		return nil
	}
	// A guard that fails here means that another controller was quicker.
	isPending := clientv3.Compare(clientv3.Value(pendingKey), "=", w.name)
	for _, p := range w.parts {
		isLeft := clientv3.Compare(clientv3.Version(p.key), ">", 0)
		if _, err := s.commit(ctx, []clientv3.Cmp{isPending, isLeft}, w.operations(p)...); err != nil {
			return err
		}
	}
	noneLeft := clientv3.Compare(clientv3.Version(partPrefix), "=", 0).WithPrefix()
	_, err = s.commit(ctx, []clientv3.Cmp{isPending, noneLeft}, clientv3.OpDelete(pendingKey))
	return err
}

// operations carry out a part and delete it. They spare a document that was written directly after the commit.
func (w *pendingWrite) operations(p part) []clientv3.Op {
	ops := opsOf(p.mutations)
	for i, m := range p.mutations {
		if isDocumentKey(m.Key) {
			isOlder := clientv3.Compare(clientv3.ModRevision(m.Key), "<", w.revision)
			ops[i] = clientv3.OpTxn([]clientv3.Cmp{isOlder}, []clientv3.Op{m.op()}, nil)
		}
	}
	return append(ops, clientv3.OpDelete(p.key))
}
