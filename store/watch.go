package store

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/parley-sdn/parley/internal/loop/joining"
	"github.com/parley-sdn/parley/policy"
)

const (
	// probeEvery is how soon a watch notices that etcd is gone.
	probeEvery = 2 * time.Second
	// retryEvery is how soon it notices that etcd is back.
	retryEvery = probeEvery / 4
)

// State is what is in force.
type State struct {
	// Policy is the last good set, with the hosts that have joined. It is nil until one could
	// be read, and stays the same pointer as long as the set and those hosts are the same.
	Policy *policy.Policy
	// Joined tells what has become of each host that asked to join. It is nil while Policy is.
	//
	// Internal: only Parley's own packages may use this, and any release may change it.
	Joined   *joining.Site
	Revision int64
	// Members lists the running controllers, the eldest first.
	Members []Member
	// Epoch grows from each State to the next, and all controllers agree on it.
	// It may wrap, so compare two epochs by the sign of their difference.
	Epoch uint64
	// Secret is random, and the same for all who use this etcd.
	Secret string
	// Rejected tells why the stored documents are not in force, if they are not.
	Rejected error
	// Outage tells why etcd cannot be read, if it cannot.
	Outage error
	// Trouble tells what etcd refuses although it can be read: writes, a lease or a watch. It may be ErrFull.
	Trouble error
}

// Watch calls report with the first State and after each change, until ctx ends.
func (s *Store) Watch(ctx context.Context, report func(State)) {
	w := watcher{Store: s}
	for {
		w.verdicts.startRound()
		w.state.Outage = w.refresh(ctx)
		w.state.Trouble = nil
		if w.state.Outage == nil {
			w.state.Trouble = w.findTrouble(ctx)
		}
		if ctx.Err() != nil {
			return
		}
		if c := w.expiry(); len(c.Delete) > 0 { // reservations end even if etcd cannot be told
			_ = w.enforce(w.inForce.with(c))
		}
		report(w.stateWithHosts())
		if w.state.Outage == nil {
			w.await(ctx)
		} else {
			pause(ctx, retryEvery)
		}
	}
}

// A watcher holds the state of one call of Watch.
type watcher struct {
	*Store
	state   State // its Policy is that of the documents alone
	inForce set   // the source of state.Policy
	mark    mark  // of the snapshot from which the state was made
	// isUnfinished says that a large write is pending, and that the last attempt to finish it failed.
	isUnfinished bool
	verdicts     verdicts
	hosts        joinedHosts
	resolved     resolution
}

// findTrouble returns what State.Trouble should be now.
func (s *Store) findTrouble(ctx context.Context) error {
	return cmp.Or(s.probeWrite(ctx), s.troubles.lasting())
}

// refresh reads etcd into w.state. It also makes the writes that are due: a missing secret, lost
// documents, a lost epoch, the record of a good direct write, and the removal of expired reservations.
func (w *watcher) refresh(ctx context.Context) error {
	snap, err := w.load(ctx)
	if err != nil {
		return err
	}
	if snap.secret == "" {
		return w.createSecret(ctx, snap)
	}
	if w.restoreEpoch(ctx, snap) {
		return w.refresh(ctx)
	}
	isOutdated, err := w.recordDirectWrite(ctx, snap)
	if isOutdated {
		return w.refresh(ctx)
	}
	// A full etcd still lets operators delete, and that must take effect even though it cannot be recorded.
	if err != nil && !errors.Is(err, ErrFull) && w.state.Policy != nil {
		return err
	}
	w.takeHosts(ctx, snap)
	w.mark = snap.mark
	w.isUnfinished = snap.unfinished != nil
	w.state.Secret = snap.secret
	w.state.Members = snap.members
	w.state.Epoch = snap.epoch()
	w.state.Revision = snap.revision
	w.state.Rejected = w.enforceStored(snap)
	if err != nil {
		return err
	}
	return w.removeExpired(ctx, snap)
}

// restoreEpoch takes an etcd that was emptied or restored past the epoch of the last State, and reports whether
// the snapshot is then out of date. Agents have seen that epoch, and would take an earlier one for a replaced controller's.
// If etcd refuses the write, the earlier epoch has to do: agents accept it once their grants have run out.
func (w *watcher) restoreEpoch(ctx context.Context, snap *snapshot) (isOutdated bool) {
	isFirstState := w.state.Revision == 0
	wentBack := int64(snap.epoch()-w.state.Epoch) < 0 // epochs may wrap
	if isFirstState || !wentBack {
		return false
	}
	err := w.Outrank(ctx, w.state.Epoch)
	return err == nil
}

// recordDirectWrite makes the stored set the admitted one, if it differs and is good, and reports whether
// the snapshot is then out of date. This comes before the set is enforced, so that what is in force is also held.
func (w *watcher) recordDirectWrite(ctx context.Context, snap *snapshot) (isOutdated bool, err error) {
	if maps.Equal(snap.stored, snap.admitted) && snap.damage == nil && len(snap.withdrawn()) == 0 {
		return false, nil
	}
	if _, rejection := w.verdicts.admit(snap.stored); rejection != nil {
		return false, nil //nolint:nilerr // enforceStored reports it
	}
	_, err = w.write(ctx, snap, snap.update(time.Now(), Change{cause: Direct}, snap.stored))
	return err == nil, err
}

// createSecret stores a secret, unless another controller is quicker, and refreshes again.
func (w *watcher) createSecret(ctx context.Context, snap *snapshot) error {
	secret, err := w.nextSecret(ctx)
	if err != nil {
		return err
	}
	guards := []clientv3.Cmp{snap.unchanged(secretKey)}
	if _, err := w.commit(ctx, guards, clientv3.OpPut(secretKey, secret)); err != nil {
		return err
	}
	return w.refresh(ctx)
}

// nextSecret returns the secret for an etcd that has none: the known one if etcd has lost it, and a new
// one if an operator has deleted it. After a deletion, etcd still has it at the revision of the last State.
func (w *watcher) nextSecret(ctx context.Context) (string, error) {
	known := w.state.Secret
	if known == "" {
		return rand.Text(), nil
	}
	reply, err := w.commit(ctx, nil, clientv3.OpGet(secretKey, clientv3.WithRev(w.state.Revision)))
	switch {
	case errors.Is(err, rpctypes.ErrFutureRev):
		return known, nil
	case errors.Is(err, rpctypes.ErrCompacted): // it may have been deleted, so a new one is the safe choice
		return rand.Text(), nil
	case err != nil:
		return "", err
	case keysOf(reply).value(secretKey) == known:
		return rand.Text(), nil
	}
	return known, nil
}

// enforceStored puts the stored set in force. If that is bad, it falls back on the last good set, and returns why.
func (w *watcher) enforceStored(snap *snapshot) error {
	cause := w.enforce(snap.stored)
	if cause == nil {
		return nil
	}
	fallbackErr := snap.damage
	if fallbackErr == nil {
		fallbackErr = w.enforce(snap.admitted)
	}
	if fallbackErr != nil {
		cause = errors.Join(cause, fmt.Errorf("the last good set cannot be loaded: %w", fallbackErr))
	}
	return snap.stored.rejection(w.inForce, cause)
}

// removeExpired deletes the reservations that have expired, if there are any, and then refreshes again.
func (w *watcher) removeExpired(ctx context.Context, snap *snapshot) error {
	c := w.expiry()
	if len(c.Delete) == 0 {
		return nil
	}
	c.basis = snap.stored
	if _, err := w.Apply(ctx, c); err != nil && !errors.Is(err, errConflict) {
		return err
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

// enforce makes a set the State's policy. If the set cannot be admitted, nothing changes.
func (w *watcher) enforce(s set) error {
	if w.state.Policy != nil && maps.Equal(s, w.inForce) {
		return nil
	}
	p, err := w.verdicts.admit(s)
	if err == nil {
		w.state.Policy = p
		w.inForce = s
	}
	return err
}
