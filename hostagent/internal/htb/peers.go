package htb

import (
	"strconv"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

const (
	// A pool has twice the queues that its service can fill at once, so that a free one is soon found. These bound that.
	smallestPool, largestPool = 32, 1024
	// mostPeerQueues bounds all the pools of one direction together.
	mostPeerQueues = 4096
)

// PeerLimit holds each peer address of a service to a rate. A peer that is over it is lent a queue from a pool.
//
// Those queues stand beside the tree, and not in it: what comes out of one goes on to its
// lane like any other packet. So a lane sees only what its peers' limits have let through.
type PeerLimit struct {
	Service string
	Rate    units.Rate
	// Budget is how far a peer may run ahead of the Rate and still go on at once.
	Budget     units.Size
	QueueCount int // the number of its queues
}

// PeerLimits returns those of a direction, parents first.
func PeerLimits(config *agentpb.Config, direction policy.Direction) (limits []PeerLimit) {
	const lowestRate = units.Kbit // that the eBPF programs can count
	for _, s := range config.GetServices() {
		share := wire.ShareOf(s, direction)
		stated, ceiling := units.Rate(share.GetEachPeerBps()), units.Rate(share.GetCeilingBps())
		if stated <= 0 || stated >= ceiling {
			continue
		}
		rate := max(stated, lowestRate)
		limits = append(limits, PeerLimit{
			Service: s.GetPath(), Rate: rate,
			Budget:     max(units.Size(s.GetBurstBytes()), burst(rate)),
			QueueCount: poolSize(ceiling, rate),
		})
	}
	fitPools(limits)
	return limits
}

// poolSize moves in steps, so that most changes of rate leave a pool's size alone.
func poolSize(ceiling, each units.Rate) int {
	size := smallestPool
	for size < largestPool && units.Rate(size/2) < ceiling/each {
		size *= 2
	}
	return size
}

// fitPools halves the largest pools until all fit into mostPeerQueues.
func fitPools(limits []PeerLimit) {
	for most := largestPool; ; most /= 2 {
		sum := 0
		for i := range limits {
			limits[i].QueueCount = min(limits[i].QueueCount, most)
			sum += limits[i].QueueCount
		}
		if sum <= mostPeerQueues {
			return
		}
	}
}

// Queue returns how much may wait in each queue of the pool. It names none of them.
func (l PeerLimit) Queue() Queues { return Queues{Limit: queueLimit(l.Rate, 0), Rate: l.Rate} }

// MostAhead returns how far what is admitted for one peer can run ahead of the Rate.
func (l PeerLimit) MostAhead() units.Size { return l.Budget + burst(l.Rate) + l.Queue().most() }

// Classes returns those of the pool.
func (l PeerLimit) Classes() []Class {
	classes := make([]Class, l.QueueCount)
	for i := range classes {
		classes[i] = Class{
			Name: serviceClass(l.Service) + ": peer " + strconv.Itoa(i),
			Rate: l.Rate, Ceil: l.Rate, Burst: burst(l.Rate), Quantum: frame, IsLeaf: true, FIFO: l.Queue().fifo(),
		}
	}
	return classes
}
