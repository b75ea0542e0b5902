package site

import (
	"math/bits"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// grantStarters limits even the quiet lanes of a service that the fabric holds
// back, to about what the least of its hungry ones gets. Each could otherwise
// send the whole cap until it is noticed, and senders may move all the time.
func (s *Site) grantStarters(outcomes []*Outcome) {
	starters := map[allocator.Demand]units.Rate{} // by service and direction
	for _, o := range outcomes {
		for i, a := range o.Allocations {
			key := allocator.Demand{Service: o.Demands[i].Service, Direction: o.Demands[i].Direction}
			if least, known := starters[key]; a.Limited && a.Limit.Scope == policy.Fabric && (!known || a.Rate < least) {
				starters[key] = a.Rate
			}
		}
	}
	if len(starters) == 0 {
		return
	}
	for _, o := range outcomes {
		allocated := make(map[lane.ID]units.Rate, len(o.Demands))
		for i, d := range o.Demands {
			allocated[laneOf(d)] = o.Allocations[i].Rate
		}
		for d, least := range starters {
			// A power of two changes seldom, and each change goes to every host.
			starter := units.Rate(1) << (bits.Len64(uint64(max(least, lane.Trickle))) - 1)
			for _, d.Host = range o.Of.Hosts {
				id := laneOf(d)
				if _, limited := o.Limits[id]; limited || !s.policy.OnHost(d.Host).Runs(d.Service) {
					continue
				}
				o.Grants[id] = max(starter, allocated[id].Scale(1.25), lane.Trickle)
				if o.Limits[id] = o.Grants[id]; !o.Unshaped[id.Host] {
					o.Limits[id] = max(o.Grants[id], 2*starter) // its meter can then stay as it is when it starts
				}
			}
		}
	}
}
