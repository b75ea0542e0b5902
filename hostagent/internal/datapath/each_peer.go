package datapath

import (
	"errors"
	"math/rand/v2"
	"path"
	"sync/atomic"
	"time"

	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// peerSets is the number that PEER_SET_BITS of each_peer.h gives.
const peerSets = 1 << 14

// PeerLimit holds each peer address of a service, with all that is under it, to a rate.
type PeerLimit struct {
	Service   string
	Direction policy.Direction
	Rate      units.Rate
	// Depth is how far a peer may run ahead of the rate. MostDebt is how far it can, by way of a queue.
	Depth, MostDebt units.Size
	// Pool is the number of its queues, and QueueLimit what may wait in each.
	Pool       int
	QueueLimit units.Size
}

// peerTable is the PeerLimits of a Program, as each_peer.h has them.
type peerTable struct {
	limits []bpfPeerLimit // the first stands for none
	index  map[budgetKey]uint32
	queues uint32 // of all pools, and one that stands for none
}

// newPeerTable takes limits with those of parents first.
func newPeerTable(limits []PeerLimit) peerTable {
	t := peerTable{limits: make([]bpfPeerLimit, 1), index: map[budgetKey]uint32{}, queues: 1}
	for _, l := range limits {
		timeFor := func(bytes units.Size) uint64 {
			return uint64(8 * float64(bytes) * float64(time.Second) / float64(l.Rate))
		}
		outer := t.nearest(l.Direction, l.Service)
		t.index[budgetKey{l.Direction, l.Service}] = uint32(len(t.limits))
		t.limits = append(t.limits, bpfPeerLimit{
			Queue: bpfQueues{Limit: uint32(l.QueueLimit), ByteTime: byteTime(l.Rate)},
			Depth: timeFor(l.Depth), MostDebt: timeFor(l.MostDebt),
			Pool: t.queues, PoolSize: uint32(l.Pool),
			Outer: outer, Level: t.limits[outer].Level + 1,
		})
		t.queues += uint32(l.Pool)
	}
	return t
}

// nearest returns the index of the innermost limit on a service's way, or 0.
func (t peerTable) nearest(direction policy.Direction, service string) uint32 {
	for ; service != "." && service != "/"; service = path.Dir(service) {
		if i := t.index[budgetKey{direction, service}]; i != 0 {
			return i
		}
	}
	return 0
}

// configure leaves the maps tiny, and the programs' code for them unused, if there are no limits.
func (t peerTable) configure(maps *bpfMapSpecs, variables *bpfVariableSpecs) error {
	if len(t.index) == 0 {
		return nil
	}
	fill(maps.PeerLimits, indexed(t.limits))
	maps.PeerQueues.MaxEntries = t.queues
	maps.PeerSets.MaxEntries = peerSets
	return errors.Join(variables.HasPeerLimits.Set(true), variables.PeerSecret.Set(rand.Uint64()))
}

// SetPeerQueues gives a PeerLimit of the Config the handles of its pool's classes. It comes before the Program is attached.
func (p *Program) SetPeerQueues(direction policy.Direction, service string, handles []uint32) {
	l := p.peers.limits[p.peers.index[budgetKey{direction, service}]]
	pool := p.peerQueues.items[l.Pool:][:l.PoolSize]
	for i := range pool {
		atomic.StoreUint32(&pool[i].Level, l.Level)
		atomic.StoreUint32(&pool[i].Minor, minor(handles[i]))
	}
}
