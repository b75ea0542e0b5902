package store

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// await returns when something may have changed. That includes a watch that has failed.
func (w *watcher) await(ctx context.Context) {
	ctx, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
	defer cancel()
	ended := make(chan error, 1)
	from := w.state.Revision + 1
	go func() { ended <- w.nextChange(ctx, from) }() // opening a watch blocks while etcd is away
	for {
		var expired <-chan time.Time // set anew each time, since the wall clock may be stepped
		if p := w.state.Policy; p != nil && len(p.Reservations) > 0 {
			expired = time.After(time.Until(p.Reservations[0].Expires))
		}
		select {
		case err := <-ended:
			w.troubles.note(watching, err)
			if err != nil {
				pause(ctx, retryEvery) // or a watch that is always refused would keep etcd busy
			}
			return
		case <-expired:
			return
		case <-time.After(probeEvery):
			if w.isUnfinished || w.isStale(ctx) {
				return
			}
			w.troubles.note(watching, nil)
			if !isSameError(w.findTrouble(ctx), w.state.Trouble) {
				return
			}
		}
	}
}

// nextChange waits for an event that changes the State, from a revision on.
func (s *Store) nextChange(ctx context.Context, from int64) error {
	for reply := range s.client.Watch(ctx, root, clientv3.WithPrefix(), clientv3.WithRev(from)) {
		err := reply.Err()
		if errors.Is(err, rpctypes.ErrCompacted) || slices.ContainsFunc(reply.Events, changesState) {
			return nil
		} else if err != nil {
			return err
		}
	}
	return cmp.Or(ctx.Err(), errors.New("the watch has ended"))
}

// isStale asks etcd directly whether the State is out of date. A watch hangs in silence on a member of
// etcd that is cut off, and on an etcd that was emptied or restored. It also reports true if
// etcd does not answer; the refresh that follows then finds out why.
func (w *watcher) isStale(ctx context.Context) bool {
	reply, err := w.commit(ctx, w.mark.guards(), clientv3.OpGet(memberPrefix, clientv3.WithPrefix()))
	if err != nil || !reply.Succeeded {
		return true
	}
	wasRestored := reply.Header.Revision < w.state.Revision // from a backup
	return wasRestored || !slices.Equal(keysOf(reply).members(), w.state.Members)
}

// changesState reports whether an event concerns a key from which the State is made.
func changesState(e *clientv3.Event) bool {
	key := string(e.Kv.Key)
	if slices.Contains([]string{admittedKey, headKey, secretKey, epochKey, hostsStampKey}, key) {
		return true
	}
	return isDocumentKey(key) || strings.HasPrefix(key, memberPrefix) || strings.HasPrefix(key, hostPrefix)
}

// pause waits for some time, or until ctx ends.
func pause(ctx context.Context, length time.Duration) {
	select {
	case <-time.After(length):
	case <-ctx.Done():
	}
}
