package shaper

import (
	"iter"
	"time"

	"github.com/parley-sdn/parley/hostagent/internal/datapath"
	"github.com/parley-sdn/parley/hostagent/internal/htb"
	"github.com/parley-sdn/parley/policy"
)

// decodePeerLimits finds the limits for each peer that the rules must enforce.
func (r *rules) decodePeerLimits() {
	if r.lists.OnlyCounts {
		return
	}
	for _, direction := range [...]policy.Direction{policy.TX, policy.RX} {
		r.peerLimits[direction] = htb.PeerLimits(r.config, direction)
		for _, l := range r.peerLimits[direction] {
			r.lists.PeerLimits = append(r.lists.PeerLimits, datapath.PeerLimit{
				Service: l.Service, Direction: direction, Rate: l.Rate,
				Depth: l.Budget, MostDebt: l.MostAhead(), Pool: l.QueueCount, QueueLimit: l.Queue().Limit,
			})
		}
	}
}

// peerQueues yields the classes of all pools.
func (r *rules) peerQueues() iter.Seq2[policy.Direction, htb.Class] {
	return func(yield func(policy.Direction, htb.Class) bool) {
		for direction, limits := range r.peerLimits {
			for _, l := range limits {
				for _, class := range l.Classes() {
					if !yield(policy.Direction(direction), class) {
						return
					}
				}
			}
		}
	}
}

// makeMissingPeerQueues reports whether it has made them all before a deadline.
func (s *Shaper) makeMissingPeerQueues(r *rules, deadline time.Time) (isDone bool, err error) {
	for direction, class := range r.peerQueues() {
		end := s.detour.Ends[direction]
		if end.Has(class.Name) {
			continue
		}
		if err := end.Put(class); err != nil || time.Now().After(deadline) {
			return false, err
		}
	}
	return true, nil
}

// putPools brings the classes of all pools to the rules in force, and tells the program of them.
func (s *Shaper) putPools() error {
	before := s.applied.pools
	s.applied.pools = map[branchKey]htb.Queues{}
	for direction, limits := range s.peerLimits {
		for _, l := range limits {
			key := branchKey{l.Service, policy.Direction(direction)}
			if err := s.putPool(key.direction, l, before[key]); err != nil {
				return err
			}
			s.applied.pools[key] = l.Queue()
		}
	}
	return nil
}

// putPool takes what each of the pool's queues could hold until now.
func (s *Shaper) putPool(direction policy.Direction, l htb.PeerLimit, before htb.Queues) error {
	end, queue := s.detour.Ends[direction], l.Queue()
	var handles []uint32
	for _, class := range l.Classes() {
		if err := end.Put(class); err != nil {
			return err
		}
		handles = append(handles, end.Handle(class.Name))
		queue.Bulk = class.Name
		if err := s.shorten(direction, before, queue); err != nil {
			return err
		}
	}
	s.program.SetPeerQueues(direction, l.Service, handles)
	return nil
}
