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

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// leaseFor is how long a dead controller stays a member. It is the least that etcd grants by default.
const leaseFor = 2 * time.Second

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

// members returns the eldest first.
func members(reply *etcdserverpb.ResponseOp) (list []Member) {
	kvs := reply.GetResponseRange().GetKvs()
	slices.SortFunc(kvs, func(a, b *mvccpb.KeyValue) int { return cmp.Compare(a.CreateRevision, b.CreateRevision) })
	for _, kv := range kvs {
		var m Member
		if json.Unmarshal(kv.Value, &m) == nil {
			list = append(list, m)
		}
	}
	return list
}

// Join keeps m among the Members until ctx ends. It takes the place of an earlier process of that name
// at once, so that a restart need not wait. If a later one takes its own place, it waits until that is gone.
func (s *Store) Join(ctx context.Context, m Member) {
	p := presence{Store: s, key: memberPrefix + m.Name}
	p.value, _ = json.Marshal(m) // strings always encode
	for ticks := time.Tick(leaseFor / 5); ctx.Err() == nil; {
		attempt, cancel := context.WithTimeout(ctx, leaseFor/2) // the next may reach another member of etcd
		_ = p.renew(attempt)                                    // Watch tells of an outage
		cancel()
		select {
		case <-ticks:
		case <-ctx.Done():
		}
	}
	leaving, cancel := context.WithTimeout(context.WithoutCancel(ctx), leaseFor/2)
	defer cancel()
	_, _ = s.client.Revoke(leaving, p.lease) // it would lapse anyway
}

type presence struct {
	*Store
	key    string
	value  []byte
	lease  clientv3.LeaseID
	joined bool
}

func (p *presence) renew(ctx context.Context) error {
	if p.lease != clientv3.NoLease {
		if _, err := p.client.KeepAliveOnce(ctx, p.lease); errors.Is(err, rpctypes.ErrLeaseNotFound) {
			p.lease = clientv3.NoLease
		} else if err != nil {
			return err
		}
	}
	if p.lease == clientv3.NoLease {
		granted, err := p.client.Grant(ctx, int64(leaseFor/time.Second))
		if err != nil {
			return err
		}
		p.lease = granted.ID
	}
	var guards []clientv3.Cmp
	if p.joined {
		if found, err := p.client.Get(ctx, p.key, clientv3.WithCountOnly()); err != nil || found.Count > 0 {
			return err
		}
		guards = append(guards, clientv3.Compare(clientv3.Version(p.key), "=", 0))
	}
	_, err := p.commit(ctx, guards, clientv3.OpPut(p.key, string(p.value), clientv3.WithLease(p.lease)))
	p.joined = p.joined || err == nil
	return err
}

// Outrank brings a new State, whose Epoch is later than one that a switch has seen. etcd may never
// have come that far: it may have been restored or replaced, or the switch has had other controllers.
func (s *Store) Outrank(ctx context.Context, seen uint64) error {
	snap, err := s.read(ctx)
	if err != nil {
		return err
	}
	base := snap.epochBase + uint64(max(int64(seen-snap.epoch()), 0))
	unchanged := clientv3.Compare(clientv3.ModRevision(epochKey), "<", snap.revision+1)
	_, err = s.commit(ctx, []clientv3.Cmp{unchanged}, clientv3.OpPut(epochKey, strconv.FormatUint(base, 10)))
	return err
}

func (snap *snapshot) epoch() uint64 { return snap.epochBase + uint64(snap.revision) }
