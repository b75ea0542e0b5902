package store

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/parley-sdn/parley/document"
)

// The history keeps this many records, and at most this many bytes of their texts.
const keptRecords, keptBytes = 1000, 128 << 20

// Cause says what made a change.
type Cause string

// The causes.
const (
	Applied    Cause = "apply"
	RolledBack Cause = "rollback"
	Expired    Cause = "expiry"
	Recovered  Cause = "recovery" // etcd had lost everything, and a controller still had the documents
	Direct     Cause = "etcd"     // a write that did not go through Parley
)

// Record is one change of the set in force. Records are keys of their own, and so outlast compaction.
type Record struct {
	Number    int64     `json:"number"` // from 1
	Time      time.Time `json:"time"`
	Cause     Cause     `json:"cause"`
	Author    string    `json:"author,omitempty"`
	Documents []Touched `json:"documents"`
}

// Touched is a document in a Record.
type Touched struct {
	document.ID
	Created bool `json:"created,omitempty"`
	Deleted bool `json:"deleted,omitempty"`
}

type storedRecord struct {
	Version int `json:"version"`
	Record
	// Bytes counts the texts that this record and all before it have replaced.
	Bytes int64 `json:"bytes"`
}

func recordKey(number int64) string  { return fmt.Sprintf("%s%012d", historyPrefix, number) }
func pastFolder(number int64) string { return fmt.Sprintf("%s%012d/", pastPrefix, number) }

// records takes each one's number from its key, so that a damaged record keeps its place. Its Version is 0.
func records(reply *etcdserverpb.ResponseOp) (list []storedRecord) {
	for _, kv := range reply.GetResponseRange().GetKvs() {
		var r storedRecord
		if json.Unmarshal(kv.Value, &r) != nil || r.Version != formatVersion {
			r = storedRecord{}
		}
		r.Number, _ = strconv.ParseInt(strings.TrimPrefix(string(kv.Key), historyPrefix), 10, 64)
		list = append(list, r)
	}
	return list
}

// record returns the keys for the texts that a new set replaces, and the operations that add
// it to the history. It returns no operations if the set is the one in force.
func (snap *snapshot) record(r Record, next set) (past map[string]string, ops []clientv3.Op) {
	before := snap.admitted
	if snap.damage != nil {
		before = snap.stored
	}
	r.Number, r.Time, r.Cause = snap.newest.Number+1, time.Now().UTC(), cmp.Or(r.Cause, Applied)
	past, bytes := map[string]string{}, snap.newest.Bytes
	for _, e := range before.editsTo(next) {
		r.Documents = append(r.Documents, Touched{e.ID, e.Before == "", e.After == ""})
		if e.Before != "" {
			past[pastFolder(r.Number)+e.String()], bytes = e.Before, bytes+int64(len(e.Before))
		}
	}
	if len(r.Documents) == 0 {
		return past, nil
	}
	encoded, _ := json.Marshal(storedRecord{formatVersion, r, bytes}) // it has nothing that could fail
	ops = append(ops, clientv3.OpPut(recordKey(r.Number), string(encoded)))
	var kept int64
	for _, old := range snap.oldest {
		if r.Number-old.Number >= keptRecords || bytes-old.Bytes > keptBytes {
			kept = old.Number + 1
		}
	}
	if kept != 0 {
		ops = append(ops, clientv3.OpDelete(historyPrefix, clientv3.WithRange(recordKey(kept))), clientv3.OpDelete(pastPrefix, clientv3.WithRange(pastFolder(kept))))
	}
	return past, ops
}

// editsTo returns what makes next of s, in name order.
func (s set) editsTo(next set) (edits []Edit) {
	all := maps.Clone(s)
	maps.Copy(all, next)
	for id := range all {
		_, was := s[id]
		if text, is := next[id]; was != is || s[id] != text {
			edits = append(edits, Edit{id, s[id], text})
		}
	}
	slices.SortFunc(edits, func(a, b Edit) int { return cmp.Compare(a.String(), b.String()) })
	return edits
}

// History returns the records that are kept, the newest first.
func (s *Store) History(ctx context.Context) (list []Record, err error) {
	reply, err := s.commit(ctx, nil, clientv3.OpGet(historyPrefix, clientv3.WithPrefix()))
	if err != nil {
		return nil, err
	}
	for _, r := range slices.Backward(records(reply.Responses[0])) {
		if r.Version != 0 {
			list = append(list, r.Record)
		}
	}
	return list, nil
}

// Edits returns a record, and the texts before and after it.
func (s *Store) Edits(ctx context.Context, number int64) (Record, []Edit, error) {
	snap, history, err := s.readHistory(ctx)
	if err != nil {
		return Record{}, nil, err
	}
	i := slices.IndexFunc(history, func(r Record) bool { return r.Number == number })
	if i < 0 {
		return Record{}, nil, noRecord(number, history)
	}
	touched := history[i].touches
	before, err := s.recall(ctx, snap.admitted, history, number-1, touched)
	if err != nil {
		return Record{}, nil, err
	}
	after, err := s.recall(ctx, snap.admitted, history, number, touched)
	return history[i], before.editsTo(after), err
}

func (r Record) touches(id document.ID) bool {
	return slices.ContainsFunc(r.Documents, func(t Touched) bool { return t.ID == id })
}

// readHistory returns a snapshot, and the records that led to it.
func (s *Store) readHistory(ctx context.Context) (*snapshot, []Record, error) {
	snap, err := s.read(ctx)
	if err != nil {
		return nil, nil, err
	}
	history, err := s.History(ctx)
	return snap, slices.DeleteFunc(history, func(r Record) bool { return r.Number > snap.newest.Number }), cmp.Or(err, snap.damage)
}

// recall returns the set in force, with the wanted documents as they were after a record.
func (s *Store) recall(ctx context.Context, now set, history []Record, number int64, wanted func(document.ID) bool) (set, error) {
	later := slices.DeleteFunc(slices.Clone(history), func(r Record) bool { return r.Number <= number })
	if number < 0 || len(history) == 0 || history[0].Number-number != int64(len(later)) {
		return nil, noRecord(number, history)
	}
	then, keys := maps.Clone(now), map[document.ID]string{}
	for _, r := range later {
		for _, t := range r.Documents {
			if wanted(t.ID) {
				keys[t.ID] = pastFolder(r.Number) + t.String()
				if t.Created {
					delete(keys, t.ID)
					delete(then, t.ID)
				}
			}
		}
	}
	for id, key := range keys {
		reply, err := s.commit(ctx, nil, clientv3.OpGet(key))
		if err != nil {
			return nil, err
		}
		found := reply.Responses[0].GetResponseRange().GetKvs()
		if len(found) == 0 {
			return nil, fmt.Errorf("the earlier text of %s %w at %s", id, ErrNotFound, key)
		}
		then[id] = string(found[0].Value)
	}
	return then, nil
}

func noRecord(number int64, history []Record) error {
	if len(history) == 0 {
		return fmt.Errorf("change %d %w; the history is empty", number, ErrNotFound)
	}
	return fmt.Errorf("change %d %w; the history has %d to %d", number, ErrNotFound, history[len(history)-1].Number, history[0].Number)
}
