package htb

import (
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// Branch is all that one leaf service has in a Tree, but for its limiters.
type Branch struct {
	Classes  []Class // from the NIC down, parents first
	Budgeted []Class // those that the eBPF program keeps a budget for: the inner classes, and those that its lanes would have
	Lanes    [2]Lane // across racks, and within the rack
}

// Lane is where the packets of a lane go. The zero Lane drops them.
type Lane struct {
	Class  string
	Budget units.Size // that of its Class, the smallest on its way up
	// Live has the live limits. Static has just the static ceiling, and takes the packets if the agent stops.
	Live, Static Queues
}

// SmallBranch returns the least that holds a leaf service to the static policy: one queue for each
// ceiling that its lanes have. Each new class costs the kernel a walk over all others, so a
// thousand idle services cannot all have a FullBranch.
func (t *Tree) SmallBranch(service string) Branch { return t.branch(service, nil, false) }

// FullBranch returns that of a leaf service under some live limits.
func (t *Tree) FullBranch(service string, limits map[lane.ID]units.Rate) Branch {
	return t.branch(service, limits, true)
}

func (t *Tree) branch(service string, limits map[lane.ID]units.Rate, isFull bool) (b Branch) {
	s := t.services[service]
	across := lane.ID{Service: service, Direction: t.direction}
	within := lane.ID{Service: service, Direction: t.direction, InRack: true}
	if wire.Ceiling(s, within) == 0 {
		return b
	}
	b.Classes = t.pathTo(service)
	b.Budgeted = t.pathTo(service)
	b.Lanes[1] = t.addLane(&b, within, serviceClass(service), limits[within], isFull)

	parent, limit := serviceClass(service), limits[across]
	if t.direction == policy.RX { // the in-rack lane's limit is on all that the service receives
		parent = b.Lanes[1].Class
		limit = lower(limit, limits[within])
	}
	if wire.Ceiling(s, across) > 0 {
		b.Lanes[0] = t.addLane(&b, across, parent, limit, isFull)
	}
	return b
}

// addLane adds the classes of a lane with a live limit, or 0 for none. That within the rack comes first.
func (t *Tree) addLane(b *Branch, id lane.ID, parent string, limit units.Rate, isFull bool) Lane {
	s := t.services[id.Service]
	static := t.inner(laneClass(id), parent, s, wire.Ceiling(s, id))
	live := t.inner(laneClass(id), parent, s, lower(limit, wire.Ceiling(s, id)))
	b.Budgeted = append(b.Budgeted, live)

	// Lanes with the same static ceiling share the static queue of the in-rack lane.
	l := Lane{Class: live.Name, Budget: live.Budget, Static: b.Lanes[1].Static}
	if l.Static.Rate != static.Ceil {
		l.Static = Queues{Bulk: static.Name + ", static", Limit: queuesOf(static, s).Limit, Rate: static.Ceil}
		b.Classes = append(b.Classes, t.leaves(s, serviceClass(id.Service), static, l.Static)...)
	}
	l.Live = l.Static
	if !isFull {
		return l
	}

	l.Live = queuesOf(live, s)
	if t.direction == policy.RX {
		l.Live.Heeding = live.Name + ": heeding"
	}
	b.Classes = append(b.Classes, live)
	b.Classes = append(b.Classes, t.leaves(s, live.Name, static, l.Live)...)
	return l
}
