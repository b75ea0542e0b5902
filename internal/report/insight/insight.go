// Package insight answers an operator's questions from the outcome of a round. It does no I/O.
//
// A Site holds the demand, allocation and usage of every lane, which is an endpoint's traffic either
// within its rack or across racks. A lane is hungry if it wants more than it gets, by an unknown amount.
//
// Endpoints, Services and Headroom add the lanes up. Explain names the limit that holds a service
// back, Classify finds the services of a packet, and Forecast tries another policy on the present
// traffic. A Ledger accumulates the totals that metrics need.
//
// Answers are only as fresh as each rack's last round. A forecast is an estimate,
// because nobody knows how much a hungry lane would use.
package insight

import (
	"cmp"
	"fmt"
	"iter"
	"slices"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/report/endpoint"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// Site is the last round of every rack. It is read-only.
type Site struct {
	Policy *policy.Policy
	Racks  []*Rack
}

// Rack is the outcome of one rack's last round.
type Rack struct {
	Of *topology.Rack

	// These three are parallel, and in the order of the hosts.
	Demands     []allocator.Demand
	Allocations []allocator.Allocation
	Usage       []units.Rate

	Status   api.Rack
	Warnings []api.Warning
	Breaches []Breach // the worst first
}

// A flow is one lane's part in a round.
type flow struct {
	allocator.Demand
	got   allocator.Allocation
	usage units.Rate
}

func (r *Rack) flow(i int) flow { return flow{r.Demands[i], r.Allocations[i], r.Usage[i]} }

// Selection picks endpoints. Its zero fields pick all.
type Selection struct {
	Host      *topology.Host
	Rack      *topology.Rack
	Service   *policy.Service
	Direction *policy.Direction
}

// UnknownError means that a name is not in the policy.
type UnknownError struct{ Kind, Name, hint string }

func (e *UnknownError) Error() string {
	return fmt.Sprintf("there is no %s %.100q%s", e.Kind, e.Name, e.hint)
}

// Select looks up names, of which any may be empty.
func (s *Site) Select(host, rack, service string) (sel Selection, err error) {
	t := s.Policy.Topology
	sel = Selection{Host: t.Host(host), Rack: t.Rack(rack), Service: s.Policy.Service(service)}
	var valid []string
	switch {
	case host != "" && sel.Host == nil:
		return sel, &UnknownError{"host", host, strict.Suggest(host, t.HostNames())}
	case rack != "" && sel.Rack == nil:
		for _, r := range t.Racks {
			valid = append(valid, r.Name)
		}
		return sel, &UnknownError{"rack", rack, strict.Suggest(rack, valid)}
	case sel.Host != nil && sel.Rack != nil && sel.Host.Rack != sel.Rack:
		return sel, &UnknownError{"host", host, fmt.Sprintf(" in rack %s; it is in %s", rack, sel.Host.Rack.Name)}
	case service != "" && sel.Service == nil:
		for _, other := range s.Policy.Services {
			valid = append(valid, other.Path)
		}
		return sel, &UnknownError{"service", service, strict.Suggest(service, valid)}
	}
	return sel, nil
}

func (sel Selection) hasRack(r *topology.Rack) bool {
	return (sel.Rack == nil || sel.Rack == r) && (sel.Host == nil || sel.Host.Rack == r)
}

func (sel Selection) hasDirection(dir policy.Direction) bool {
	return sel.Direction == nil || *sel.Direction == dir
}

// hasLane does not look at the rack, which hasRack checks.
func (sel Selection) hasLane(d allocator.Demand) bool {
	hasHost := sel.Host == nil || sel.Host == d.Host
	return hasHost && d.Service.IsWithin(sel.Service) && sel.hasDirection(d.Direction)
}

// flows yields the selected lanes, rack by rack.
func (s *Site) flows(sel Selection) iter.Seq[flow] {
	return func(yield func(flow) bool) {
		for _, r := range s.Racks {
			if !sel.hasRack(r.Of) {
				continue
			}
			for i, d := range r.Demands {
				if sel.hasLane(d) && !yield(r.flow(i)) {
					return
				}
			}
		}
	}
}

// Endpoints returns what each active endpoint gets, by host, service and direction.
func (s *Site) Endpoints(sel Selection) []api.Endpoint {
	picked := Rack{Usage: []units.Rate{}}
	for f := range s.flows(sel) {
		picked.Demands = append(picked.Demands, f.Demand)
		picked.Allocations = append(picked.Allocations, f.got)
		picked.Usage = append(picked.Usage, f.usage)
	}
	list := endpoint.List(picked.Demands, picked.Allocations, picked.Usage)
	slices.SortFunc(list, func(a, b api.Endpoint) int {
		return cmp.Or(cmp.Compare(a.Host, b.Host), cmp.Compare(a.Service, b.Service), cmp.Compare(a.Direction, b.Direction))
	})
	return list
}
