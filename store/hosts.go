package store

import (
	"context"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/parley-sdn/parley/internal/loop/joining"
	"github.com/parley-sdn/parley/policy"
)

// joinedHosts is what etcd has of the hosts that have joined. They are no documents, and have no
// history: they say what machines are, not what an operator wants, and their agents can say it again.
type joinedHosts struct {
	texts map[string]string // by name
	// stamp is the time of the last write in Unix nanoseconds, raised if need be above that of the write before.
	stamp int64
}

func (k keyspace) joinedHosts() joinedHosts {
	hosts := joinedHosts{texts: map[string]string{}}
	for _, kv := range k.under(hostPrefix) {
		hosts.texts[strings.TrimPrefix(string(kv.Key), hostPrefix)] = string(kv.Value)
	}
	hosts.stamp, _ = strconv.ParseInt(k.value(hostsStampKey), 10, 64) // a damaged one counts as the oldest possible
	return hosts
}

func (h joinedHosts) records() map[string]joining.Record {
	records := make(map[string]joining.Record, len(h.texts))
	for name, text := range h.texts {
		records[name] = joining.Decode(name, text)
	}
	return records
}

// mutationsTo returns what turns h into some other texts.
func (h joinedHosts) mutationsTo(next map[string]string) (list []mutation) {
	for name, text := range next {
		if old, exists := h.texts[name]; !exists || old != text {
			list = append(list, putKey(hostPrefix+name, text))
		}
	}
	for name := range h.texts {
		if _, stays := next[name]; !stays {
			list = append(list, deleteKey(hostPrefix+name))
		}
	}
	return list
}

// SaveHosts stores the records of hosts that join, by name, and fills in their times. A nil record
// removes its host. It returns the revision from which all of that is in force.
//
// Internal: only Parley's own packages may use this, and any release may change it.
func (s *Store) SaveHosts(ctx context.Context, records map[string]*joining.Record) (revision int64, err error) {
	return s.editHosts(ctx, 0, func(texts map[string]string, stamp int64) {
		for name, r := range records {
			if r == nil {
				delete(texts, name)
				continue
			}
			texts[name] = r.Stamped(joining.Decode(name, texts[name]), stamp).Encode()
		}
	})
}

// editHosts reads the hosts' texts, lets edit change them, and writes the difference with a stamp of
// at least some value. It starts again after each request that is full, and if another writer came first.
func (s *Store) editHosts(ctx context.Context, leastStamp int64, edit func(texts map[string]string, stamp int64)) (revision int64, err error) {
	for {
		reply, err := s.commit(ctx, nil, clientv3.OpGet(hostPrefix, clientv3.WithPrefix()), clientv3.OpGet(hostsStampKey))
		if err != nil {
			return 0, err
		}
		keys := keysOf(reply)
		stored := keys.joinedHosts()
		stamp := max(time.Now().UnixNano(), stored.stamp+1, leastStamp)
		next := maps.Clone(stored.texts)
		edit(next, stamp)
		batches := split(stored.mutationsTo(next))
		if len(batches) == 0 && stored.stamp >= leastStamp {
			return reply.Header.Revision, nil
		}
		first := slices.Concat(batches[:min(1, len(batches))]...)
		first = append(first, putKey(hostsStampKey, strconv.FormatInt(stamp, 10)))
		reply, err = s.commit(ctx, []clientv3.Cmp{holds(hostsStampKey, keys.value(hostsStampKey))}, opsOf(first)...)
		if err != nil {
			return 0, err
		}
		if reply.Succeeded && len(batches) <= 1 {
			return reply.Header.Revision, nil
		}
	}
}

// takeHosts notes the hosts of a snapshot. If etcd has gone back in time, because it was emptied or
// restored, the known hosts stay in force instead, and etcd is given them back.
func (w *watcher) takeHosts(ctx context.Context, snap *snapshot) {
	stored := snap.keys.joinedHosts()
	if stored.stamp >= w.hosts.stamp {
		w.troubles.note(restoringHosts, nil)
		w.hosts = stored
		return
	}
	_, err := w.editHosts(ctx, w.hosts.stamp, func(texts map[string]string, _ int64) {
		clear(texts)
		maps.Copy(texts, w.hosts.texts)
	})
	w.troubles.note(restoringHosts, err)
}

// A resolution is a Site, with what it was made from.
type resolution struct {
	stated *policy.Policy
	texts  map[string]string
	site   *joining.Site
}

// stateWithHosts returns the watcher's State, whose Policy is that of the documents, with the joined hosts added.
func (w *watcher) stateWithHosts() State {
	state := w.state
	if state.Policy == nil {
		return state
	}
	if w.resolved.stated != state.Policy || !maps.Equal(w.resolved.texts, w.hosts.texts) {
		w.resolved = resolution{state.Policy, w.hosts.texts, joining.Resolve(state.Policy, w.hosts.records())}
	}
	state.Joined = w.resolved.site
	state.Policy = w.resolved.site.Policy
	return state
}

// admitHosts adds the joined hosts to the result of a change. It refuses the change if one that is in force could not keep the new promises.
func (snap *snapshot) admitHosts(c Change, result *Result) error {
	records := snap.keys.joinedHosts().records()
	result.Joined = joining.Resolve(result.Policy, records)
	result.Policy = result.Joined.Policy
	if c.cause == Expired { // a reservation ends on time, whatever comes of it
		return nil
	}
	return result.Joined.Overbooked(func() *joining.Site {
		inForce, err := snap.lastGood().admit(nil)
		if err != nil {
			return result.Joined // nothing is in force that the change could take away
		}
		return joining.Resolve(inForce, records)
	})
}
