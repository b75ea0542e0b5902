package store

import (
	"context"
	"fmt"
	"maps"
	"slices"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/parley-sdn/parley/document"
)

// History returns the records that are kept, the newest first.
func (s *Store) History(ctx context.Context) (list []Record, err error) {
	keys, err := s.readKeys(ctx, clientv3.OpGet(historyPrefix, clientv3.WithPrefix()))
	if err != nil {
		return nil, err
	}
	return newestFirst(keys.records()), nil
}

// newestFirst reverses a history, and leaves out its damaged records.
func newestFirst(history []storedRecord) (list []Record) {
	for _, r := range slices.Backward(history) {
		if r.Version != 0 {
			list = append(list, r.Record)
		}
	}
	return list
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
	before, err := s.recall(ctx, snap, history, number-1, touched)
	if err != nil {
		return Record{}, nil, err
	}
	after, err := s.recall(ctx, snap, history, number, touched)
	return history[i], before.editsTo(after), err
}

func (r Record) touches(id document.ID) bool {
	return slices.ContainsFunc(r.Documents, func(t Touched) bool { return t.ID == id })
}

// readHistory returns a snapshot, and the records that led to it.
func (s *Store) readHistory(ctx context.Context) (*snapshot, []Record, error) {
	snap, err := s.load(ctx)
	if err != nil {
		return nil, nil, err
	}
	return snap, newestFirst(snap.history), snap.damage
}

// recall returns the set in force, but with the wanted documents as they were after the record
// with some number. It undoes every later record, so it fails if one of those is missing.
func (s *Store) recall(ctx context.Context, snap *snapshot, history []Record, number int64, wanted func(document.ID) bool) (set, error) {
	later := slices.DeleteFunc(slices.Clone(history), func(r Record) bool { return r.Number <= number })
	hasAllLater := len(history) > 0 && history[0].Number-number == int64(len(later))
	if number < 0 || !hasAllLater {
		return nil, noRecord(number, history)
	}
	then := maps.Clone(snap.admitted)
	keys := map[document.ID]string{} // where each document's earlier text is kept
	// The newest record comes first, so the oldest one that touches a document decides.
	for _, r := range later {
		for _, t := range r.Documents {
			if wanted(t.ID) {
				keys[t.ID] = pastKey(r.Number, t.ID)
				if t.Created {
					delete(keys, t.ID)
					delete(then, t.ID)
				}
			}
		}
	}
	atHand := map[string]string{}
	for _, r := range snap.history {
		maps.Copy(atHand, r.past)
	}
	for id, key := range keys {
		if text, ok := atHand[key]; ok {
			then[id] = text
			continue
		}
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
