// Package htb decides what HTB classes a host should have. It does no I/O.
//
// The tree is the NIC, then the services as they are nested, then two lanes
// under each leaf service. A service's rate is its share of the machine, so
// HTB keeps the machine policy by itself. A grant only lowers a lane's ceiling.
package htb

import (
	"path"
	"strings"
	"time"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/units"
)

// Class is an HTB class. Its name stands for its place in the tree, so a class never changes parent.
type Class struct {
	Name, Parent string
	Rate, Ceil   units.Rate
	Burst        units.Size
	Quantum      units.Size
	Queue        units.Size // the limit of a leaf's FIFO; 0 for an inner class
	Urgent       bool       // served before the others
	Lane         lane.ID    // set in the class of a lane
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

// LaneClass returns the name of a lane's class.
func LaneClass(id lane.ID) string {
	if id.InRack {
		return serviceClass(id.Service) + " in rack"
	}
	return serviceClass(id.Service) + " across racks"
}

func serviceClass(path string) string { return "service " + path }

// Ceiling returns the static limit of a lane. A lane with 0 has no class.
func Ceiling(share *agentpb.Share, inRack bool) units.Rate {
	if inRack {
		return units.Rate(share.GetCeilingBps())
	}
	return units.Rate(share.GetCrossRackCeilingBps())
}

// Tree returns the classes for a policy and the grants in force, parents first.
func Tree(config *agentpb.Config, grants map[lane.ID]units.Rate) []Class {
	capacity := units.Rate(config.GetCapacityBps())
	own := max(capacity/100, units.Mbit)
	classes := []Class{
		{Name: NIC, Rate: capacity, Ceil: capacity, Burst: burst(capacity), Quantum: frame},
		{Name: Control, Rate: own, Ceil: own, Burst: minQueue, Quantum: frame, Queue: 4 * minQueue, Urgent: true},
		{Name: Neighbor, Rate: own, Ceil: own, Burst: burst(own), Quantum: frame, Queue: minQueue, Urgent: true},
	}
	for _, s := range config.GetServices() {
		share, stated := s.GetTx(), units.Size(s.GetBurstBytes())
		ceiling := Ceiling(share, true)
		if ceiling == 0 || !s.GetLeaf() && strings.Count(s.GetPath(), "/") >= serviceLevels-1 {
			continue
		}
		service := Class{
			Name: serviceClass(s.GetPath()), Parent: parentClass(s.GetPath()),
			Rate: min(max(units.Rate(share.GetAssuredBps()), borrower), ceiling), Ceil: ceiling,
			Burst: max(stated, burst(ceiling)), Quantum: frame,
		}
		classes = append(classes, service)
		for _, inRack := range []bool{false, true} {
			id, ceiling := lane.ID{Service: s.GetPath(), InRack: inRack}, Ceiling(share, inRack)
			if !s.GetLeaf() || ceiling == 0 {
				continue
			}
			if grant, limited := grants[id]; limited {
				ceiling = min(ceiling, max(grant, lane.Trickle))
			}
			classes = append(classes, Class{
				Name: LaneClass(id), Lane: id, Parent: service.Name, Rate: min(borrower, ceiling), Ceil: ceiling,
				Burst: max(stated, burst(ceiling)), Quantum: quantum(share.GetWeight()), Queue: max(ceiling.Over(queueTime), minQueue),
			})
		}
	}
	return classes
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
