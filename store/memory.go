package store

import (
	"context"
	"fmt"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// heldPastBytes bounds the memory for the texts that records replaced. It is enough to undo
// two changes of the largest site that one request can carry.
const heldPastBytes = 32 << 20

// memory holds the latest that a Store has read or written, in case etcd loses it.
type memory struct {
	lock sync.Mutex
	held contents
	mark mark // of the etcd that had all of held
}

func (m *memory) get() (contents, mark) {
	m.lock.Lock()
	defer m.lock.Unlock()
	return m.held, m.mark
}

// remember takes in what etcd had at some mark. Calls may come out of order, so a held version
// that is later than c's stays, and so do the held history and set in force.
func (m *memory) remember(c contents, at mark) {
	m.lock.Lock()
	defer m.lock.Unlock()
	merged, laterInMemory := c.versions.merge(m.held.versions)
	_, laterInEtcd := m.held.versions.merge(c.versions)
	if len(laterInMemory) == 0 {
		m.held = c
		m.mark = at
	} else if len(laterInEtcd) > 0 {
		m.mark = mark{head: "none"} // this matches no etcd, so the next read looks for what is lost
	}
	m.held.versions = merged
}

// load returns a snapshot of an etcd that has all that this Store holds. To get there, it finishes a
// large write that was cut off, and gives back what etcd has lost. Every write must start from such a snapshot.
func (s *Store) load(ctx context.Context) (*snapshot, error) {
	for {
		held, _ := s.memory.get() // before the read, or a write in between would look lost
		snap, err := s.read(ctx)
		if err != nil {
			return nil, err
		}
		snap.unfinished = s.finish(ctx, snap.pending)
		if snap.pending != nil && snap.unfinished == nil {
			continue
		}
		if u, isNeeded := snap.recovery(time.Now(), held); isNeeded {
			if _, err := s.write(ctx, snap, u); err != nil {
				return nil, fmt.Errorf("etcd has lost documents, and does not take them back: %w", err)
			}
			continue
		}
		isCurrent, err := s.readPast(ctx, snap, held.history)
		if err != nil {
			return nil, err
		}
		if isCurrent {
			s.memory.remember(contents{snap.versions, snap.lastGood(), snap.history}, snap.mark)
			return snap, nil
		}
	}
}

// readPast gives the snapshot's newest records the texts that they replaced. It asks etcd just for
// those that are not known yet, and reports false if the snapshot is out of date by then.
func (s *Store) readPast(ctx context.Context, snap *snapshot, known []storedRecord) (bool, error) {
	knownByNumber := byNumber(known)
	unknown := map[int64]*storedRecord{}
	first := int64(0)
	for i := range snap.history {
		r := &snap.history[i]
		if !fitsInMemory(snap.history, i) {
			continue
		}
		if old := knownByNumber[r.Number]; old.past != nil && old.isSame(*r) {
			r.past = old.past
			continue
		}
		if len(unknown) == 0 {
			first = r.Number
		}
		r.past = map[string]string{}
		unknown[r.Number] = r
	}
	if len(unknown) == 0 {
		return true, nil
	}
	read := clientv3.OpGet(pastFolder(first), clientv3.WithRange(pastFolder(newest(snap.history).Number+1)))
	reply, err := s.commit(ctx, []clientv3.Cmp{holds(headKey, snap.mark.head)}, read)
	if err != nil {
		return false, err
	}
	found := keysOf(reply)
	for _, r := range unknown {
		for _, t := range r.Documents {
			if key := pastKey(r.Number, t.ID); found[key] != nil {
				r.past[key] = found.value(key)
			}
		}
	}
	return reply.Succeeded, nil
}

// fitsInMemory reports whether the texts that a record and all later ones replaced are within heldPastBytes.
func fitsInMemory(history []storedRecord, i int) bool {
	var before int64
	if i > 0 {
		before = history[i-1].Bytes
	} else if history[0].Number > 1 {
		before = history[0].Bytes // what this one replaced is not known, and is left out of the count
	}
	return newest(history).Bytes-before <= heldPastBytes
}

// readKeys returns at least the keys that one read asks for. It takes a whole snapshot only if etcd has changed
// since this Store last saw it, for etcd may then have lost documents, or be in the middle of a large write.
func (s *Store) readKeys(ctx context.Context, read clientv3.Op) (keyspace, error) {
	_, seen := s.memory.get()
	reply, err := s.commit(ctx, append(seen.guards(), holds(pendingKey, "")), read)
	if err != nil {
		return nil, err
	}
	if reply.Succeeded {
		return keysOf(reply), nil
	}
	snap, err := s.load(ctx)
	if err != nil {
		return nil, err
	}
	return snap.keys, nil
}
