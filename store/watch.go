package store

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/policy"
)

// probeEvery is how soon a watch notices that etcd is gone, or back.
const probeEvery = 2 * time.Second

// State is what is in force.
type State struct {
	// Policy is the last good set. It is nil until one could be read, and stays
	// the same pointer as long as the set is the same.
	Policy   *policy.Policy
	Revision int64
	// Members lists the running controllers, the eldest first.
	Members []Member
	// Epoch is later for each later State, on whichever controller. Compare two by their difference: it may wrap.
	Epoch uint64
	// Secret is random, and the same for all who use this etcd.
	Secret string
	// Rejected tells why the stored documents are not in force, if they are not.
	Rejected error
	// Outage tells why etcd cannot be read, if it cannot.
	Outage error
}

// Watch calls report with the first State and after each change, until ctx ends.
func (s *Store) Watch(ctx context.Context, report func(State)) {
	w := watcher{Store: s}
	for {
		w.state.Outage = w.refresh(ctx)
		if ctx.Err() != nil {
			return
		}
		if c := w.expiry(); len(c.Delete) > 0 { // reservations end even if etcd cannot be told
			_ = w.enforce(w.inForce.with(c))
		}
		report(w.state)
		if w.state.Outage == nil {
			w.await(ctx)
			continue
		}
		select {
		case <-time.After(probeEvery / 4):
		case <-ctx.Done():
		}
	}
}

type watcher struct {
	*Store
	state   State
	inForce set // the source of state.Policy
}

func (w *watcher) refresh(ctx context.Context) error {
	snap, err := w.read(ctx)
	if err != nil {
		return err
	}
	if snap.secret == "" {
		absent := clientv3.Compare(clientv3.ModRevision(secretKey), "<", snap.revision+1)
		if _, err := w.commit(ctx, []clientv3.Cmp{absent}, clientv3.OpPut(secretKey, cmp.Or(w.state.Secret, rand.Text()))); err != nil {
			return err
		}
		return w.refresh(ctx)
	}
	if snap.newest.Number == 0 && len(snap.stored) == 0 && len(w.inForce) > 0 {
		return w.recover(ctx, snap)
	}
	w.state.Secret, w.state.Members, w.state.Epoch = snap.secret, snap.members, snap.epoch()
	w.state.Revision, w.state.Rejected = snap.revision, w.enforce(snap.stored)
	switch {
	case w.state.Rejected != nil:
		err := snap.damage
		if err == nil {
			err = w.enforce(snap.admitted)
		}
		if err != nil {
			w.state.Rejected = errors.Join(w.state.Rejected, fmt.Errorf("the last good set cannot be loaded: %w", err))
		}
		w.state.Rejected = snap.stored.rejection(w.inForce, w.state.Rejected)
	case !maps.Equal(snap.stored, snap.admitted):
		// If the snapshot is out of date, the watch fires at once.
		_, _, err = w.write(ctx, snap, snap.stored, Record{Cause: Direct})
	}
	if c := w.expiry(); err == nil && len(c.Delete) > 0 {
		c.basis = snap.stored
		if _, err = w.Apply(ctx, c); err == nil || errors.Is(err, errOvertaken) {
			return w.refresh(ctx)
		}
	}
	return err
}

// recover gives the documents back to an etcd that has lost them. Deleting them would have left a history.
func (w *watcher) recover(ctx context.Context, snap *snapshot) error {
	var ops []clientv3.Op
	for id, text := range w.inForce {
		ops = append(ops, clientv3.OpPut(documentKey(id), text))
	}
	if _, _, err := w.write(ctx, snap, w.inForce, Record{Cause: Recovered}, ops...); err != nil {
		return fmt.Errorf("etcd has lost the documents, and does not take them back: %w", err)
	}
	return w.refresh(ctx)
}

// expiry returns the change that removes the reservations whose time has come.
func (w *watcher) expiry() Change {
	c := Change{cause: Expired}
	if w.state.Policy != nil {
		for _, r := range w.state.Policy.Expired(time.Now()) {
			c.Delete = append(c.Delete, r.ID)
		}
	}
	return c
}

func (w *watcher) enforce(s set) error {
	if w.state.Policy != nil && maps.Equal(s, w.inForce) {
		return nil
	}
	p, err := s.admit(nil)
	if err == nil {
		w.state.Policy, w.inForce = p, s
	}
	return err
}

// await returns when something may have changed. That includes a watch that
// compaction or a lost leader ended.
func (w *watcher) await(ctx context.Context) {
	ctx, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
	defer cancel()
	changed := make(chan struct{})
	go func() { // opening a watch blocks while etcd is away
		defer close(changed)
		for reply := range w.client.Watch(ctx, root, clientv3.WithPrefix(), clientv3.WithRev(w.state.Revision+1)) {
			if reply.Err() != nil || slices.ContainsFunc(reply.Events, changesState) {
				return
			}
		}
	}()
	for {
		var expired <-chan time.Time // set anew each time, since the wall clock may be stepped
		if p := w.state.Policy; p != nil && len(p.Reservations) > 0 {
			expired = time.After(time.Until(p.Reservations[0].Expires))
		}
		select {
		case <-changed:
			return
		case <-expired:
			return
		case <-time.After(probeEvery):
			// A revision that went back means that etcd was restored from a backup.
			// One that went on in silence may mean that the watch hangs on a member that is cut off.
			reply, err := w.commit(ctx, nil, clientv3.OpGet(admittedKey, clientv3.WithKeysOnly()), clientv3.OpGet(memberPrefix, clientv3.WithPrefix()))
			if err != nil || reply.Header.Revision < w.state.Revision || !slices.Equal(members(reply.Responses[1]), w.state.Members) ||
				slices.ContainsFunc(reply.Responses[0].GetResponseRange().GetKvs(), func(kv *mvccpb.KeyValue) bool { return kv.ModRevision > w.state.Revision }) {
				return
			}
		}
	}
}

func changesState(e *clientv3.Event) bool {
	key := string(e.Kv.Key)
	return key == admittedKey || key == secretKey || key == epochKey || strings.HasPrefix(key, memberPrefix) ||
		slices.ContainsFunc(kinds, func(k document.Kind) bool { return strings.HasPrefix(key, kindPrefix(k)) })
}
