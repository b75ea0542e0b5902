// Package htb decides what HTB classes a host should have. It does no I/O.
//
// The tree is the NIC, then the services as they are nested, then two lanes
// under each leaf service, then a lane's destinations. A service's rate is its
// share of the machine, so HTB comes close to the machine policy by itself.
// A live limit only lowers a ceiling.
package htb

import (
	"path"
	"strings"
	"time"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/machine"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/units"
)

// Class is an HTB class. Its name stands for its place in the tree, so a class never changes parent.
type Class struct {
	Name, Parent string
	Rate, Ceil   units.Rate
	Burst        units.Size
	Quantum      units.Size
	Urgent       bool  // served before the others
	Queue        Queue // zero for an inner class
}

// Queue is the FIFO of a leaf.
type Queue struct {
	Limit units.Size
	// Segments cuts GSO packets into frames. At a low rate, a whole one is a long burst.
	Segments bool
}

// The classes at the top. Control and Neighbor stand beside the NIC's class, so
// that they never wait for a service.
const (
	NIC      = "nic"
	Control  = "control"
	Neighbor = "neighbor"
)

const (
	// serviceLevels is what HTB's eight levels leave for services.
	serviceLevels = 5
	// borrower is the rate of a class that should borrow all that it sends.
	borrower units.Rate = 800

	frame     units.Size = 1514
	gsoPacket units.Size = 70 * units.KB // with the headers of its segments

	minQueue  = 2 * gsoPacket
	queueTime = 20 * time.Millisecond
)

func serviceClass(path string) string { return "service " + path }

// LaneClass names the class that holds a lane's limit.
func LaneClass(id lane.ID) string {
	if id.InRack {
		return serviceClass(id.Service) + " in rack"
	}
	return serviceClass(id.Service) + " across racks"
}

// DestinationClass names a leaf under a lane. That of "" takes the destinations that have no limiter.
func DestinationClass(id lane.ID, destination string) string {
	return LaneClass(id) + ": " + destination
}

// LapsedClass names the leaf that stands beside a lane with a live limit. It
// takes the lane's packets if the agent stops, and has just the static ceiling.
func LapsedClass(id lane.ID) string { return LaneClass(id) + " lapsed" }

// IsLapsed reports whether a name is one of LapsedClass.
func IsLapsed(name string) bool { return strings.HasSuffix(name, " lapsed") }

// Static returns the classes above the lanes, parents first.
func Static(config *agentpb.Config) []Class {
	capacity, assured := units.Rate(config.GetCapacityBps()), machine.Assured(config)
	own := lane.ControlRate(capacity)
	classes := []Class{
		{Name: NIC, Rate: capacity, Ceil: capacity, Burst: burst(capacity), Quantum: frame},
		{Name: Control, Rate: own, Ceil: own, Burst: max(burst(own), minQueue), Quantum: frame, Queue: Queue{Limit: 4 * minQueue}, Urgent: true},
		{Name: Neighbor, Rate: own, Ceil: own, Burst: burst(own), Quantum: frame, Queue: Queue{Limit: minQueue}, Urgent: true},
	}
	for _, s := range config.GetServices() {
		ceiling := units.Rate(s.GetTx().GetCeilingBps())
		if ceiling > 0 && (s.GetLeaf() || strings.Count(s.GetPath(), "/") < serviceLevels-1) {
			classes = append(classes, Class{
				Name: serviceClass(s.GetPath()), Parent: parentClass(s.GetPath()),
				Rate: min(max(assured[s.GetPath()], borrower), ceiling), Ceil: ceiling,
				Burst: max(units.Size(s.GetBurstBytes()), burst(ceiling)), Quantum: frame,
			})
		}
	}
	return classes
}

// Lane returns the classes of a tx lane with a live limit, or 0 for none. A lane with a ceiling of 0 has none.
func Lane(s *agentpb.Service, id lane.ID, limit units.Rate) []Class {
	ceiling := wire.Ceiling(s, id)
	if ceiling == 0 {
		return nil
	}
	rest := Destination(s, id, limit, "", units.Unlimited)
	inner := rest
	inner.Name, inner.Parent, inner.Queue = LaneClass(id), serviceClass(id.Service), Queue{}
	if limit == 0 {
		return []Class{inner, rest}
	}
	return []Class{inner, rest, leaf(s, LapsedClass(id), inner.Parent, ceiling)}
}

// Destination returns the leaf of a limiter, in a lane with a live limit or 0.
func Destination(s *agentpb.Service, id lane.ID, limit units.Rate, name string, rate units.Rate) Class {
	rate = min(rate, wire.Ceiling(s, id))
	if limit != 0 {
		rate = min(rate, limit)
	}
	c := leaf(s, DestinationClass(id, name), LaneClass(id), rate)
	if name != "" && s.GetBurstBytes() == 0 {
		// Many senders' bursts meet at the receiver, whose feedback makes up for a late timer.
		c.Burst = max(rate.Over(2*time.Millisecond), 2*frame)
	}
	return c
}

func leaf(s *agentpb.Service, name, parent string, ceiling units.Rate) Class {
	// The limit moves in steps, so that most changes of rate leave the queue alone.
	limit := max(minQueue, units.Size(s.GetBurstBytes()))
	for limit < ceiling.Over(queueTime) {
		limit += limit / 4
	}
	return Class{
		Name: name, Parent: parent, Rate: min(borrower, ceiling), Ceil: ceiling,
		Burst: max(units.Size(s.GetBurstBytes()), burst(ceiling)), Quantum: quantum(s.GetTx().GetWeight()),
		Queue: Queue{limit, ceiling.Over(time.Millisecond) < gsoPacket},
	}
}

// parentClass hangs a leaf service that is nested too deep on its deepest ancestor that has a class.
func parentClass(service string) string {
	parent := path.Dir(service)
	for strings.Count(parent, "/") >= serviceLevels-1 {
		parent = path.Dir(parent)
	}
	if parent == "." {
		return NIC
	}
	return serviceClass(parent)
}

// burst covers the lateness of a timer on a busy machine, without which a class falls short of its rate.
func burst(r units.Rate) units.Size {
	return max(min(r.Over(10*time.Millisecond), 256*units.KB), r.Over(2*time.Millisecond), 2*frame)
}

// quantum makes lanes borrow what is idle in proportion to their weights. HTB
// gives a packet that is larger than the quantum a turn all the same.
func quantum(weight float64) units.Size {
	return min(max(gsoPacket.Scale(weight), frame), 16*units.MB)
}
