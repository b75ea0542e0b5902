package store

import (
	"context"
	"strconv"
	"strings"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// A snapshot is all that the store holds, at one revision.
type snapshot struct {
	revision int64
	stored   set               // as operators wrote it
	admitted set               // the last good set; empty if there was none yet
	damage   error             // why admitted could not be read; it is nil then
	texts    map[string]string // by digest
	secret   string
	newest   storedRecord   // zero if there is none
	oldest   []storedRecord // a few

	members   []Member
	epochBase uint64
}

func (s *Store) read(ctx context.Context) (*snapshot, error) {
	ops := []clientv3.Op{
		clientv3.OpGet(admittedKey), clientv3.OpGet(textPrefix, clientv3.WithPrefix()), clientv3.OpGet(secretKey),
		clientv3.OpGet(historyPrefix, clientv3.WithLastKey()...), clientv3.OpGet(historyPrefix, clientv3.WithPrefix(), clientv3.WithLimit(32)),
		clientv3.OpGet(memberPrefix, clientv3.WithPrefix()), clientv3.OpGet(epochKey),
	}
	for _, kind := range kinds {
		ops = append(ops, clientv3.OpGet(kindPrefix(kind), clientv3.WithPrefix()))
	}
	reply, err := s.commit(ctx, nil, ops...)
	if err != nil {
		return nil, err
	}
	snap := &snapshot{revision: reply.Header.Revision, stored: set{}, admitted: set{}, texts: map[string]string{}}
	for _, kv := range reply.Responses[1].GetResponseRange().GetKvs() {
		snap.texts[strings.TrimPrefix(string(kv.Key), textPrefix)] = string(kv.Value)
	}
	for _, kv := range reply.Responses[0].GetResponseRange().GetKvs() {
		snap.admitted, snap.damage = decodeSet(kv.Value, snap.texts)
	}
	for _, kv := range reply.Responses[2].GetResponseRange().GetKvs() {
		snap.secret = string(kv.Value)
	}
	for _, snap.newest = range records(reply.Responses[3]) {
		snap.oldest = records(reply.Responses[4])
	}
	snap.members = members(reply.Responses[5])
	for _, kv := range reply.Responses[6].GetResponseRange().GetKvs() {
		snap.epochBase, _ = strconv.ParseUint(string(kv.Value), 10, 64) // Outrank repairs a damaged one
	}
	for i, kind := range kinds {
		for _, entry := range entries(kind, reply.Responses[7+i]) {
			snap.stored[entry.ID] = entry.Text
		}
	}
	return snap, nil
}

// write runs ops, puts a set in force and records that, in one transaction. It returns the new
// revision, or 0 if it did nothing because the snapshot is out of date, and the number of the record.
//
// The texts go first, each on its own, to keep the transaction small. Only a
// transaction that changes the manifest deletes texts, and that would fail this one.
func (s *Store) write(ctx context.Context, snap *snapshot, admitted set, r Record, ops ...clientv3.Op) (revision, number int64, err error) {
	encoded, texts := admitted.encode()
	first, recording := snap.record(r, admitted)
	ops = append(ops, recording...)
	if len(recording) > 0 {
		number = snap.newest.Number + 1
	}
	for sum, text := range texts {
		if snap.texts[sum] != text {
			first[textPrefix+sum] = text
		}
	}
	guards := []clientv3.Cmp{clientv3.Compare(clientv3.ModRevision(admittedKey), "<", snap.revision+1)}
	for key, text := range first {
		if reply, err := s.commit(ctx, guards, clientv3.OpPut(key, text)); err != nil || !reply.Succeeded {
			return 0, 0, err
		}
	}
	for sum := range snap.texts {
		if _, needed := texts[sum]; !needed {
			ops = append(ops, clientv3.OpDelete(textPrefix+sum))
		}
	}
	for _, kind := range kinds {
		guards = append(guards, clientv3.Compare(clientv3.ModRevision(kindPrefix(kind)), "<", snap.revision+1).WithPrefix())
	}
	reply, err := s.commit(ctx, guards, append(ops, clientv3.OpPut(admittedKey, encoded))...)
	if err != nil || !reply.Succeeded {
		return 0, 0, err
	}
	return reply.Header.Revision, number, nil
}
