package promise

import (
	"time"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// A link is one direction of a host's NIC or of a rack's uplinks, in one round.
type link struct {
	*Round
	host      *topology.Host // nil for the rack's
	direction policy.Direction
	from, to  int // all the link's lanes are in Demands[from:to], among others

	load     units.Rate // what the link carries
	capacity units.Rate // what Parley hands out
	lineRate units.Rate // what the link can carry
	// overloadedAt is when it was last seen to be full beyond what Parley hands out, or zero if it is not.
	overloadedAt time.Time
	// shortAt is when a lane that is held back all the time was last seen to get well under its allocation, or zero if none does.
	shortAt time.Time
}

func (l *link) view() *policy.View { return l.viewOn(l.host) }

// viewOn returns the policy on a host's link, or on the rack's if host is nil, at the capacity that it has now.
func (r *Round) viewOn(host *topology.Host) *policy.View {
	if host != nil {
		return r.Policy.OnHost(host).At(r.Host(host).Capacity)
	}
	return r.Policy.OnRack(r.Of).At(r.Capacity)
}

func (l *link) name() string {
	if l.host != nil {
		return "the link of " + l.host.Name
	}
	return "the link of rack " + l.Of.Name
}

// lanes yields the indexes of the lanes that cross the link.
func (l *link) lanes(yield func(int) bool) {
	for i := l.from; i < l.to; i++ {
		d := &l.Demands[i]
		isOnLink := d.Direction == l.direction && (l.host != nil || !d.InRack)
		if isOnLink && !yield(i) {
			return
		}
	}
}

// isShort reports whether a lane is held back and yet gets well under its allocation.
// It leaves out a lane that is hungry only in bursts, whose mean may well be low.
func (l *link) isShort(i int) bool {
	return l.Sustained[i] && l.Usage[i] < l.Allocations[i].Rate.Scale(wellUnder)
}

// carried returns what a lane puts on the links: its usage, and what its host drops of that on arrival.
func (r *Round) carried(i int) units.Rate { return r.Usage[i].Add(r.Dropped[i]) }

func (r *Round) unlistedOf(d allocator.Demand) Unlisted {
	for _, u := range r.Host(d.Host).Unlisted {
		if u.Service == d.Service.Path {
			return u
		}
	}
	return Unlisted{}
}

// measure fills in the link's rates, overloadedAt and shortAt.
func (l *link) measure(now time.Time) {
	for i := range l.lanes {
		l.load = l.load.Add(l.carried(i))
		if l.isShort(i) {
			l.shortAt = later(l.shortAt, l.Host(l.Demands[i].Host).MeasuredAt)
		}
	}
	loadAt := now
	peakLoad := l.Of.PeakLoad
	l.capacity = l.Capacity[l.direction]
	if l.host != nil {
		host := l.Host(l.host)
		l.capacity = host.Capacity[l.direction]
		loadAt = host.MeasuredAt
		peakLoad = l.host.PeakLoad
	}
	l.lineRate = l.capacity.Scale(1 / peakLoad)

	// A flood to an address that no host has shows only at the switch.
	if l.host == nil && !l.isOverloaded() && l.PortLoad[l.direction] > l.load {
		l.load = l.PortLoad[l.direction]
		loadAt = l.PortLoadAt
	}
	if l.isOverloaded() {
		l.overloadedAt = loadAt
	}
}

// isOverloaded reports whether the link is full of traffic that Parley does not control.
// Being full is not enough: at a peak load of 100%, Parley itself fills the link.
func (l *link) isOverloaded() bool {
	isFull := l.load >= l.lineRate.Scale(nearlyFull) && l.load <= l.lineRate.Scale(fasterThanStated)
	if l.capacity == 0 || !isFull {
		return false
	}
	if l.load >= l.capacity.Scale(aboveCapacity) {
		return true
	}
	isMostlyUnlisted := l.unlisted() >= l.load/2
	return isMostlyUnlisted
}

// unlisted returns what arrives over the link from addresses that no topology lists.
func (l *link) unlisted() (sum units.Rate) {
	for i := range l.lanes {
		if d := l.Demands[i]; d.Direction == policy.RX && !d.InRack {
			sum = sum.Add(l.unlistedOf(d).Rate)
		}
	}
	return sum
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
