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
	secret   string            // empty if none has been made yet
	newest   storedRecord      // the history's last record; zero if there is none
	oldest   []storedRecord    // its first records, which the next write may trim

	members   []Member
	epochBase uint64
}

// trimmedAtOnce is how many of the oldest records a snapshot holds, and so how many one write can
// delete. It spares each write from reading the whole history.
const trimmedAtOnce = 32

// read takes a snapshot in one transaction.
func (s *Store) read(ctx context.Context) (*snapshot, error) {
	// These are the positions of the reads in the transaction, and of their answers.
	const (
		atManifest = iota
		atTexts
		atSecret
		atNewest
		atOldest
		atMembers
		atEpoch
		atDocuments // one for each kind, from here on
	)
	ops := []clientv3.Op{
		atManifest: clientv3.OpGet(admittedKey),
		atTexts:    clientv3.OpGet(textPrefix, clientv3.WithPrefix()),
		atSecret:   clientv3.OpGet(secretKey),
		atNewest:   clientv3.OpGet(historyPrefix, clientv3.WithLastKey()...),
		atOldest:   clientv3.OpGet(historyPrefix, clientv3.WithPrefix(), clientv3.WithLimit(trimmedAtOnce)),
		atMembers:  clientv3.OpGet(memberPrefix, clientv3.WithPrefix()),
		atEpoch:    clientv3.OpGet(epochKey),
	}
	for _, kind := range kinds {
		ops = append(ops, clientv3.OpGet(kindPrefix(kind), clientv3.WithPrefix()))
	}
	reply, err := s.commit(ctx, nil, ops...)
	if err != nil {
		return nil, err
	}
	answers := reply.Responses
	snap := &snapshot{revision: reply.Header.Revision, stored: set{}, admitted: set{}, texts: map[string]string{}}
	for _, kv := range answers[atTexts].GetResponseRange().GetKvs() {
		snap.texts[strings.TrimPrefix(string(kv.Key), textPrefix)] = string(kv.Value)
	}
	for _, kv := range answers[atManifest].GetResponseRange().GetKvs() {
		snap.admitted, snap.damage = decodeSet(kv.Value, snap.texts)
	}
	for _, kv := range answers[atSecret].GetResponseRange().GetKvs() {
		snap.secret = string(kv.Value)
	}
	if newest := records(answers[atNewest]); len(newest) > 0 {
		snap.newest = newest[0]
		snap.oldest = records(answers[atOldest])
	}
	snap.members = members(answers[atMembers])
	for _, kv := range answers[atEpoch].GetResponseRange().GetKvs() {
		snap.epochBase, _ = strconv.ParseUint(string(kv.Value), 10, 64) // Outrank repairs a damaged one
	}
	for i, kind := range kinds {
		for _, entry := range entries(kind, answers[atDocuments+i]) {
			snap.stored[entry.ID] = entry.Text
		}
	}
	return snap, nil
}

// unchanged returns a guard that holds if a key has not been written since the snapshot.
func (snap *snapshot) unchanged(key string) clientv3.Cmp {
	return clientv3.Compare(clientv3.ModRevision(key), "<", snap.revision+1)
}

// write runs ops, puts a set in force and records that, in one transaction. It returns the new
// revision and the number of the record. A revision of 0 means that the snapshot is out of date,
// and that nothing has changed.
//
// New texts are uploaded beforehand, each on its own, to keep the transaction small. They cannot go
// missing meanwhile: only a write that changes the manifest deletes texts, and that makes this one fail.
func (s *Store) write(ctx context.Context, snap *snapshot, admitted set, r Record, ops ...clientv3.Op) (revision, number int64, err error) {
	encoded, texts := admitted.encode()
	uploads, recording := snap.record(r, admitted)
	ops = append(ops, recording...)
	if len(recording) > 0 {
		number = snap.newest.Number + 1
	}
	for sum, text := range texts {
		if snap.texts[sum] != text {
			uploads[textPrefix+sum] = text
		}
	}
	guards := []clientv3.Cmp{snap.unchanged(admittedKey)}
	for key, text := range uploads {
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
		guards = append(guards, snap.unchanged(kindPrefix(kind)).WithPrefix())
	}
	ops = append(ops, clientv3.OpPut(admittedKey, encoded))
	reply, err := s.commit(ctx, guards, ops...)
	if err != nil || !reply.Succeeded {
		return 0, 0, err
	}
	return reply.Header.Revision, number, nil
}
