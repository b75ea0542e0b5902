package store

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"slices"
	"strconv"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

const (
	// leaseFor is how long a dead controller stays a member. It is the least that etcd grants by default.
	leaseFor = 2 * time.Second
	// renewEvery lets a lease survive a few renewals that fail.
	renewEvery = leaseFor / 5
	// renewTimeout leaves time for another attempt, which may reach another member of etcd.
	renewTimeout = leaseFor / 2
)

// Member is a running controller.
type Member struct {
	Name    string `json:"name"`
	Address string `json:"address"` // for agents and other controllers
	Version string `json:"version"`
	// Instance tells the processes apart that have had this name.
	Instance string `json:"instance"`
}

// NewMember returns a Member with an Instance of its own.
func NewMember(name, address, version string) Member {
	return Member{name, address, version, rand.Text()}
}

// members decodes the keys under memberPrefix. The member that joined first comes first.
func (k keyspace) members() (list []Member) {
	kvs := k.under(memberPrefix)
	slices.SortFunc(kvs, func(a, b *mvccpb.KeyValue) int { return cmp.Compare(a.CreateRevision, b.CreateRevision) })
	for _, kv := range kvs {
		var m Member
		if json.Unmarshal(kv.Value, &m) == nil {
			list = append(list, m)
		}
	}
	return list
}

// Join keeps m among the Members until ctx ends. It replaces an earlier process of the same name
// at once, so that a restart need not wait. If a later process replaces m, Join waits until that one is gone.
// Its errors are logged, and those that last are in State.Trouble.
func (s *Store) Join(ctx context.Context, m Member) {
	reg := registration{Store: s, key: memberPrefix + m.Name}
	reg.value, _ = json.Marshal(m) // strings always encode
	ticks := time.Tick(renewEvery)
	for ctx.Err() == nil {
		attempt, cancel := context.WithTimeout(ctx, renewTimeout)
		s.troubles.note(keepingLease, explain(reg.renew(attempt)))
		cancel()
		select {
		case <-ticks:
		case <-ctx.Done():
		}
	}
	s.troubles.note(keepingLease, nil)
	reg.leave(context.WithoutCancel(ctx))
}

// A registration is a member's key in etcd, with the lease that keeps it there.
type registration struct {
	*Store
	key    string
	value  []byte
	lease  clientv3.LeaseID
	joined bool // the key has been written at least once
}

// renew keeps the lease alive and the key present. Only the first write may overwrite another process's key.
func (r *registration) renew(ctx context.Context) error {
	if err := r.renewLease(ctx); err != nil {
		return err
	}
	var guards []clientv3.Cmp
	if r.joined {
		if found, err := r.client.Get(ctx, r.key, clientv3.WithCountOnly()); err != nil || found.Count > 0 {
			return err
		}
		guards = append(guards, clientv3.Compare(clientv3.Version(r.key), "=", 0))
	}
	if _, err := r.commit(ctx, guards, clientv3.OpPut(r.key, string(r.value), clientv3.WithLease(r.lease))); err != nil {
		return err
	}
	r.joined = true
	return nil
}

// renewLease extends the lease, or gets a new one if there is none or it has expired.
func (r *registration) renewLease(ctx context.Context) error {
	if r.lease != clientv3.NoLease {
		_, err := r.client.KeepAliveOnce(ctx, r.lease)
		if !errors.Is(err, rpctypes.ErrLeaseNotFound) {
			return err
		}
		r.lease = clientv3.NoLease
	}
	granted, err := r.client.Grant(ctx, int64(leaseFor/time.Second))
	if err != nil {
		return err
	}
	r.lease = granted.ID
	return nil
}

// leave ends the lease, so that the other controllers need not wait for it to expire.
func (r *registration) leave(ctx context.Context) {
	if r.lease == clientv3.NoLease {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, renewTimeout)
	defer cancel()
	if _, err := r.client.Revoke(ctx, r.lease); err != nil && !errors.Is(err, rpctypes.ErrLeaseNotFound) {
		r.troubles.log.Warn("cannot end this controller's lease in etcd; it expires by itself", "error", err)
	}
}

// Outrank causes a new State, whose Epoch is later than one that a switch has seen. A switch can
// be ahead of etcd if etcd was restored or replaced, or if the switch has had other controllers.
func (s *Store) Outrank(ctx context.Context, seen uint64) error {
	snap, err := s.read(ctx)
	if err != nil {
		return err
	}
	behind := max(int64(seen-snap.epoch()), 0) // a signed difference, since epochs may wrap
	base := snap.epochBase + uint64(behind)
	// The write itself raises the revision, which takes the epoch past seen.
	guards := append(snap.mark.guards(), snap.unchanged(epochKey))
	_, err = s.commit(ctx, guards, clientv3.OpPut(epochKey, strconv.FormatUint(base, 10)))
	return err
}

func (snap *snapshot) epoch() uint64 { return snap.epochBase + uint64(snap.revision) }
