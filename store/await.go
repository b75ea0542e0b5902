package store

import (
	"context"
	"slices"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/parley-sdn/parley/document"
)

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
			if w.isStale(ctx) {
				return
			}
		}
	}
}

// isStale asks etcd directly whether the State is out of date, since a watch on a member of etcd
// that is cut off hangs in silence. It also reports true if etcd does not answer.
func (w *watcher) isStale(ctx context.Context) bool {
	reply, err := w.commit(ctx, nil,
		clientv3.OpGet(admittedKey, clientv3.WithKeysOnly()),
		clientv3.OpGet(memberPrefix, clientv3.WithPrefix()))
	if err != nil {
		return true
	}
	wasRestored := reply.Header.Revision < w.state.Revision // from a backup
	isNewer := func(kv *mvccpb.KeyValue) bool { return kv.ModRevision > w.state.Revision }
	documentsChanged := slices.ContainsFunc(reply.Responses[0].GetResponseRange().GetKvs(), isNewer)
	membersChanged := !slices.Equal(members(reply.Responses[1]), w.state.Members)
	return wasRestored || documentsChanged || membersChanged
}

// changesState reports whether an event concerns a key from which the State is made.
func changesState(e *clientv3.Event) bool {
	key := string(e.Kv.Key)
	if key == admittedKey || key == secretKey || key == epochKey {
		return true
	}
	isDocument := slices.ContainsFunc(kinds, func(k document.Kind) bool { return strings.HasPrefix(key, kindPrefix(k)) })
	return isDocument || strings.HasPrefix(key, memberPrefix)
}
