package insight

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/report/endpoint"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// A contest is for a limit that holds a service back.
type contest struct {
	*Site
	tree    tree
	group   *group
	service *policy.Service
}

// path returns the service and those of its ancestors that are under the limit.
func (c contest) path() (path []*policy.Service) {
	for s := c.service; s != c.group.limit.Service && s.IsWithin(c.group.limit.Service); s = s.Parent {
		path = append(path, s)
	}
	return path
}

// rivals returns the siblings of s that have traffic here.
func (c contest) rivals(s *policy.Service) (rivals []*policy.Service) {
	for _, other := range c.tree.view.Services {
		if other != s && other.Parent == s.Parent && c.tree.totals[branch{other, c.group.direction}].allocation > 0 {
			rivals = append(rivals, other)
		}
	}
	return rivals
}

// holders returns who has the rest of the limit. host is the tree of the group's host.
func (c contest) holders(host tree) (holders []api.Holder) {
	dir := c.group.direction
	for _, s := range c.path() {
		for _, rival := range c.rivals(s) {
			holders = append(holders, api.Holder{Service: rival.Path, Share: c.tree.share(rival, dir)})
		}
	}
	own := c.service
	if capped := c.group.limit.Service; capped != nil && capped.IsWithin(own) {
		own = capped
	}
	var elsewhere total
	for f := range c.flows(Selection{Host: c.tree.host, Rack: c.tree.rack, Service: own, Direction: &dir}) {
		if f.Host != host.host && !f.InRack {
			elsewhere.add(f)
		}
	}
	if elsewhere.allocation > 0 {
		holders = append(holders, api.Holder{Service: own.Path, Elsewhere: true, Share: elsewhere.share(c.tree.view.Share(own, dir))})
	}
	slices.SortStableFunc(holders, func(a, b api.Holder) int { return cmp.Compare(b.Allocation, a.Allocation) })
	return holders
}

func (c contest) remedies(holders []api.Holder) (remedies []string) {
	add := func(format string, args ...any) { remedies = append(remedies, fmt.Sprintf(format, args...)) }
	scope, dir, capped := c.tree.scope, c.group.direction, c.group.limit.Service
	if capped != nil {
		add("Raise the %v max of %s, at %v.", scope, capped.Path, c.tree.view.MaxAt(capped, dir))
	}
	// Rivals with next to nothing have next to nothing to give.
	matters := func(r units.Rate) bool { return r > c.group.limit.Rate/100 }
	for _, s := range c.path() {
		var held units.Rate
		for _, rival := range c.rivals(s) {
			held = held.Add(c.tree.totals[branch{rival, dir}].allocation)
		}
		if stated := c.tree.view.Share(s, dir); matters(held) {
			add("Give %s a higher %v weight (now %v) or guarantee (now %v%s). Its siblings hold %v.", s.Path, scope, stated.Weight, stated.Guarantee, c.room(s), endpoint.Rough(held))
		}
	}
	if slices.ContainsFunc(holders, func(h api.Holder) bool { return h.Elsewhere && matters(h.Allocation) }) && scope == policy.Rack {
		add("Favor %s over the rack's other hosts, with an override of its machine weight.", c.group.host.Name)
	}
	if capped == nil {
		remedies = append(remedies, c.moreCapacity())
	}
	return remedies
}

// room tells how much more guarantee is there for a service to take.
func (c contest) room(s *policy.Service) string {
	view, capacity := c.tree.in(c.Policy)
	dir := c.group.direction
	if s.Parent == nil {
		return fmt.Sprintf("; %v is not yet guaranteed", capacity-view.Guaranteed(dir))
	}
	free := view.Share(s.Parent, dir).Guarantee
	for _, sibling := range s.Parent.Children {
		if view.Runs(sibling) {
			free -= view.Share(sibling, dir).Guarantee
		}
	}
	if free <= 0 {
		return ""
	}
	return fmt.Sprintf("; %v of that of %s is free", free, s.Parent.Path)
}

func (c contest) moreCapacity() string {
	var lowered policy.Lowering
	var load float64
	faster := "give it a faster NIC"
	switch at := c.tree.place; {
	case at.host != nil && c.tree.capacity < at.host.Capacity():
		return fmt.Sprintf("Repair the bond of %v; with all its members it has %v.", at, at.host.Capacity())
	case at.host != nil:
		lowered, load = c.Policy.LoweredOnHost(at.host), at.host.PeakLoad
	case at.rack == nil:
		return "Raise fabric_rate in the topology, if the fabric can carry more."
	case c.tree.capacity < at.rack.Capacity() && at.rack.Capacity() != units.Unlimited:
		return fmt.Sprintf("Repair the links of %v; with all of them up it has %v.", at, at.rack.Capacity())
	default:
		lowered, load, faster = c.Policy.LoweredOnRack(at.rack), at.rack.PeakLoad, "give it more or faster links"
	}
	switch {
	case lowered.Service != nil:
		return fmt.Sprintf("Relax the latency objective of %s, which keeps the load of %v under %.3g%%.", lowered.Service.Path, c.tree.place, 100*load)
	case load == 1:
		return fmt.Sprintf("All of %v is handed out; %s.", c.tree.place, faster)
	}
	return fmt.Sprintf("Raise the peak_load of %v (now %.3g%%), at the cost of longer queues, or %s.", c.tree.place, 100*load, faster)
}
