package store

import (
	"context"
	"strconv"
	"strings"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/parley-sdn/parley/document"
)

// A snapshot holds the store's keys at one revision, except those under pastPrefix.
// A large write that is committed counts as made, however many of its parts are still to be carried out.
type snapshot struct {
	revision int64
	mark     mark
	keys     keyspace

	stored   set               // as operators wrote it
	admitted set               // the last good set; empty if there was none yet
	damage   error             // why admitted could not be read; it is nil then
	texts    map[string]string // by digest
	stamps   map[document.ID]storedStamp
	versions versions
	history  []storedRecord // the oldest first

	pending    *pendingWrite // nil if there is none
	unfinished error         // why pending could not be finished; nothing else can be written until it is

	secret    string // empty if none has been made yet
	members   []Member
	epochBase uint64
}

// A mark tells one state of the documents from every other, also in an etcd that was emptied or
// restored, where revisions repeat. It is zero if Parley has written nothing.
type mark struct {
	head string
	// manifestRevision shows the writes of a release that does not know headKey.
	manifestRevision int64
}

func (k keyspace) mark() mark { return mark{k.value(headKey), k[admittedKey].GetModRevision()} }

// guards hold as long as etcd is at the mark.
func (m mark) guards() []clientv3.Cmp {
	return []clientv3.Cmp{holds(headKey, m.head), clientv3.Compare(clientv3.ModRevision(admittedKey), "=", m.manifestRevision)}
}

// read takes a snapshot in one transaction. Most callers need load instead.
func (s *Store) read(ctx context.Context) (*snapshot, error) {
	beforePast := clientv3.OpGet(root, clientv3.WithRange(pastPrefix))
	afterPast := clientv3.OpGet(clientv3.GetPrefixRangeEnd(pastPrefix), clientv3.WithRange(clientv3.GetPrefixRangeEnd(root)))
	reply, err := s.commit(ctx, nil, beforePast, afterPast)
	if err != nil {
		return nil, err
	}
	return newSnapshot(reply.Header.Revision, keysOf(reply))
}

// newSnapshot decodes the keys, and takes them over.
func newSnapshot(revision int64, keys keyspace) (*snapshot, error) {
	pending, err := keys.pendingWrite()
	if err != nil {
		return nil, err
	}
	snap := &snapshot{revision: revision, mark: keys.mark(), keys: keys, pending: pending, stored: set{}, admitted: set{}, texts: map[string]string{}}
	if pending != nil {
		pending.applyTo(keys)
	}
	for _, kind := range kinds {
		for _, entry := range keys.entries(kind) {
			snap.stored[entry.ID] = entry.Text
		}
	}
	for _, kv := range keys.under(textPrefix) {
		snap.texts[strings.TrimPrefix(string(kv.Key), textPrefix)] = string(kv.Value)
	}
	if manifest := keys[admittedKey]; manifest != nil {
		snap.admitted, snap.damage = decodeSet(manifest.Value, snap.texts)
	}
	snap.history = keys.records()
	snap.stamps = keys.stamps()
	snap.versions = snap.findVersions()
	snap.secret = keys.value(secretKey)
	snap.members = keys.members()
	snap.epochBase, _ = strconv.ParseUint(keys.value(epochKey), 10, 64) // Outrank repairs a damaged one
	return snap, nil
}

// lastGood returns the admitted set. If that is damaged, the stored set stands in for it.
func (snap *snapshot) lastGood() set {
	if snap.damage != nil {
		return snap.stored
	}
	return snap.admitted
}

// unchanged returns a guard that holds if a key has not been written since the snapshot.
func (snap *snapshot) unchanged(key string) clientv3.Cmp {
	return clientv3.Compare(clientv3.ModRevision(key), "<", snap.revision+1)
}

// guards hold if this is still the snapshot's etcd, and nobody has put a document since. They miss a
// direct deletion, which then counts as made after the write.
func (snap *snapshot) guards() []clientv3.Cmp {
	guards := snap.mark.guards()
	for _, kind := range kinds {
		guards = append(guards, snap.unchanged(kindPrefix(kind)).WithPrefix())
	}
	return guards
}
