package store

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// errOutdated means that a write was given up, and changed nothing, because its snapshot is out of date.
var errOutdated = errors.New("etcd has changed since it was read")

// stagingPoll is how often a writer looks whether another is done staging. It is about the time that a few parts take.
const stagingPoll = 100 * time.Millisecond

// write makes an update, whole or not at all, and returns its revision. A revision of 0 means that
// the snapshot is out of date, and that nothing has changed.
func (s *Store) write(ctx context.Context, snap *snapshot, u update) (revision int64, err error) {
	if snap.unfinished != nil {
		return 0, snap.unfinished
	}
	w := &writer{Store: s, snap: snap, name: rand.Text()}
	pending, err := w.commitUpdate(ctx, u)
	if errors.Is(err, errOutdated) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	s.memory.remember(u.next, mark{w.name, w.revision})
	// The write stands even if this fails. The failure is reported, and the next load tries again.
	_ = s.finish(ctx, pending)
	return w.revision, nil
}

// A writer takes one update to etcd. A small update is one transaction. A large one is staged first:
// the writer claims stagingKey, and sends what does not fit in steps that change nothing for readers.
type writer struct {
	*Store
	snap *snapshot
	name string // random; it becomes the value of headKey
	// progress is what this writer last put under stagingKey. Each step demands it, which proves that
	// all earlier steps are in this etcd, and not in one that has been replaced since.
	progress string
	steps    int
	revision int64 // of the last transaction
}

// commitUpdate stages an update if it is large, and commits it. It returns the parts that are still to be carried out, or nil.
func (w *writer) commitUpdate(ctx context.Context, u update) (*pendingWrite, error) {
	uploads, changes := w.snap.mutations(u)
	all := slices.Concat(uploads, changes)
	if sizeOf(all) > partBytes {
		if err := w.claim(ctx); err != nil {
			return nil, err
		}
		for _, batch := range split(uploads) {
			if err := w.stage(ctx, batch...); err != nil {
				return nil, err
			}
		}
		all = changes
	}
	// Only etcd knows its limit, and one transaction is best if it fits: etcdctl and older releases see it whole too.
	err := w.send(ctx, append(all, deleteKey(stagingKey), deletePrefix(partPrefix), putKey(headKey, w.name))...)
	if !errors.Is(err, ErrTooLarge) || w.progress == "" {
		return nil, err
	}
	return w.commitInParts(ctx, changes)
}

// commitInParts stages the changes themselves, and commits them with one small transaction.
func (w *writer) commitInParts(ctx context.Context, changes []mutation) (*pendingWrite, error) {
	if slices.ContainsFunc(changes, func(m mutation) bool { return m.size() > maxMutationBytes }) {
		return nil, ErrTooLarge // now, since it could not be finished after the commit
	}
	pending := &pendingWrite{name: w.name}
	for i, batch := range split(changes) {
		p := part{fmt.Sprintf("%s%06d", partPrefix, i), batch}
		if err := w.stage(ctx, putKey(p.key, p.encode())); err != nil {
			return nil, err
		}
		pending.parts = append(pending.parts, p)
	}
	err := w.send(ctx, putKey(headKey, w.name), putKey(pendingKey, w.name), deleteKey(stagingKey))
	pending.revision = w.revision
	return pending, err
}

// claim makes this the one writer that stages, and clears away the parts of one that was cut off.
// It waits for another writer as long as that makes progress.
func (w *writer) claim(ctx context.Context) error {
	other, since := w.snap.keys.value(stagingKey), time.Now()
	for other != "" && time.Since(since) < w.abandonedAfter {
		pause(ctx, stagingPoll)
		reply, err := w.commit(ctx, nil, clientv3.OpGet(stagingKey))
		if err != nil {
			return err
		}
		if latest := keysOf(reply).value(stagingKey); latest != other {
			other, since = latest, time.Now()
		}
	}
	w.progress = other
	return w.stage(ctx, deletePrefix(partPrefix))
}

// stage takes one step towards the commit.
func (w *writer) stage(ctx context.Context, list ...mutation) error {
	w.steps++
	progress := fmt.Sprint(w.name, " ", w.steps)
	if err := w.send(ctx, append(list, putKey(stagingKey, progress))...); err != nil {
		return err
	}
	w.progress = progress
	return nil
}

// send runs one transaction, unless etcd has changed in any way that matters to the update.
func (w *writer) send(ctx context.Context, list ...mutation) error {
	guards := w.snap.guards()
	if w.steps > 0 {
		guards = append(guards, holds(stagingKey, w.progress))
	}
	reply, err := w.commit(ctx, guards, opsOf(list)...)
	if err != nil {
		return err
	}
	if !reply.Succeeded {
		return errOutdated
	}
	w.revision = reply.Header.Revision
	return nil
}
