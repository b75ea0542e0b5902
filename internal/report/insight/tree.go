package insight

import (
	"cmp"
	"fmt"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/report/endpoint"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// A total adds up flows.
type total struct {
	demand, allocation, usage, inRack units.Rate
	// limit is what holds back the busiest limited flow, and busiest is that flow's usage.
	limit   *allocator.Limit
	busiest units.Rate
}

func (t *total) add(f flow) {
	t.demand = t.demand.Add(f.Rate)
	t.allocation = t.allocation.Add(f.got.Rate)
	t.usage = t.usage.Add(f.usage)
	if f.got.Limited && (t.limit == nil || f.usage > t.busiest) {
		t.limit = new(f.got.Limit)
		t.busiest = f.usage
	}
}

func (t total) share(stated policy.Share) api.Share {
	share := api.Share{
		Guarantee: stated.Guarantee, Max: endpoint.Finite(stated.Max), Weight: stated.Weight, Priority: stated.Priority,
		GuaranteePercent: stated.GuaranteePercent, MaxPercent: stated.MaxPercent,
		Demand: endpoint.Finite(t.demand), Allocation: t.allocation, Usage: t.usage, InRack: t.inRack,
	}
	if t.limit != nil {
		share.LimitedBy = t.limit.String()
	}
	return share
}

// A branch is a service, with all under it, in one direction.
type branch struct {
	service   *policy.Service
	direction policy.Direction
}

// totals holds each service's flows, with those of all under it.
type totals map[branch]total

// add counts a flow for its service and every ancestor. Beyond the machine scope, traffic within a rack is counted apart.
func (ts totals) add(scope policy.Scope, f flow) {
	for s := f.Service; s != nil; s = s.Parent {
		t := ts[branch{s, f.Direction}]
		if f.InRack && scope != policy.Machine {
			t.inRack = t.inRack.Add(f.usage)
		} else {
			t.add(f)
		}
		ts[branch{s, f.Direction}] = t
	}
}

// A tree is the services of a place, with their traffic.
type tree struct {
	place
	view     *policy.View
	capacity units.Duplex // with the links that are up
	totals   totals
	// peerLimits holds, for the branches with enough traffic to reach one, a max for each peer.
	peerLimits map[branch]units.Rate
}

func (s *Site) treeAt(at place) tree {
	t := tree{place: at, totals: totals{}, peerLimits: map[branch]units.Rate{}}
	t.view, t.capacity = at.in(s.Policy)
	if at.rack != nil {
		t.capacity = s.rackCapacity(at.rack)
	}
	if at.host != nil {
		t.capacity = cmp.Or(s.reducedHosts()[at.host.Name], t.capacity)
	}
	t.view = t.view.At(t.capacity)
	for f := range s.flows(Selection{Host: at.host, Rack: at.rack}) {
		t.totals.add(at.scope, f)
		if limit := lowestPeerLimit(s.Policy.OnHost(f.Host), f.Service, f.Direction); limit.mayBind(f.usage) {
			b := branch{f.Service, f.Direction}
			t.peerLimits[b] = max(t.peerLimits[b], limit.rate) // hosts may differ, and their order must not matter
		}
	}
	return t
}

func (t tree) share(s *policy.Service, dir policy.Direction) api.Share {
	share := t.totals[branch{s, dir}].share(t.view.Share(s, dir))
	if rate, mayBind := t.peerLimits[branch{s, dir}]; mayBind && share.LimitedBy == "" {
		share.LimitedBy = fmt.Sprintf("perhaps each_peer (%v)", rate)
	}
	return share
}

// Services returns the tree on the selected host or rack, or else on the fabric.
func (s *Site) Services(sel Selection) api.Services {
	at := place{scope: policy.Fabric}
	if sel.Host != nil {
		at = placeOf(policy.Machine, sel.Host)
	} else if sel.Rack != nil {
		at = place{scope: policy.Rack, rack: sel.Rack}
	}
	if s.Policy.Topology.Alone {
		at = s.places(sel)[0]
	}
	t := s.treeAt(at)
	result := api.Services{Place: at.describe(t.capacity), Services: []api.Service{}}
	for _, service := range t.view.Services {
		if service.IsWithin(sel.Service) {
			result.Services = append(result.Services, api.Service{
				Path: service.Path, Description: service.Description, TX: t.share(service, policy.TX), RX: t.share(service, policy.RX),
			})
		}
	}
	return result
}
