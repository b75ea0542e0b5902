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

// A bottleneck is a limit that holds a service back. Its methods tell who else uses the limit, and what would help.
type bottleneck struct {
	*Site
	tree    tree
	group   *group
	service *policy.Service
}

// path returns the service and those of its ancestors that are under the limit.
func (b bottleneck) path() (path []*policy.Service) {
	for s := b.service; s != b.group.limit.Service && s.IsWithin(b.group.limit.Service); s = s.Parent {
		path = append(path, s)
	}
	return path
}

// activeSiblings returns the siblings of s that have traffic here.
func (b bottleneck) activeSiblings(s *policy.Service) (siblings []*policy.Service) {
	for _, other := range b.tree.view.Services {
		isSibling := other != s && other.Parent == s.Parent
		if isSibling && b.tree.totals[branch{other, b.group.direction}].allocation > 0 {
			siblings = append(siblings, other)
		}
	}
	return siblings
}

// holders returns who has the rest of the limit. host is the tree of the group's host.
func (b bottleneck) holders(host tree) (holders []api.Holder) {
	dir := b.group.direction
	for _, s := range b.path() {
		for _, sibling := range b.activeSiblings(s) {
			holders = append(holders, api.Holder{Service: sibling.Path, Share: b.tree.share(sibling, dir)})
		}
	}
	own := b.service
	if capped := b.group.limit.Service; capped != nil && capped.IsWithin(own) {
		own = capped
	}
	var elsewhere total
	for f := range b.flows(Selection{Host: b.tree.host, Rack: b.tree.rack, Service: own, Direction: &dir}) {
		if f.Host != host.host && !f.InRack {
			elsewhere.add(f)
		}
	}
	if elsewhere.allocation > 0 {
		holders = append(holders, api.Holder{Service: own.Path, Elsewhere: true, Share: elsewhere.share(b.tree.view.Share(own, dir))})
	}
	slices.SortStableFunc(holders, func(x, y api.Holder) int { return cmp.Compare(y.Allocation, x.Allocation) })
	return holders
}

// remedies returns the changes that would give the service more.
func (b bottleneck) remedies(holders []api.Holder) (remedies []string) {
	add := func(format string, args ...any) { remedies = append(remedies, fmt.Sprintf(format, args...)) }
	scope, dir := b.tree.scope, b.group.direction
	capped := b.group.limit.Service // nil if the limit is a capacity
	if capped != nil {
		add("Raise the %v max of %s, at %v.", scope, capped.Path, b.tree.view.MaxAt(capped, dir))
	}
	const negligiblePart = 100 // Taking a hundredth of the limit from others would hardly help.
	matters := func(r units.Rate) bool { return r > b.group.limit.Rate/negligiblePart }
	for _, s := range b.path() {
		stated := b.tree.view.Share(s, dir)
		byEquals, byHigher, highest := b.heldBySiblings(s)
		if matters(byHigher) {
			add("Give %s a %v priority of %d or more (now %d), or a higher guarantee (now %v%s). Siblings of a higher priority hold %v.",
				s.Path, scope, highest, stated.Priority, stated.Guarantee, b.room(s), endpoint.Rough(byHigher))
		}
		if matters(byEquals) {
			add("Give %s a higher %v weight (now %v) or guarantee (now %v%s). Its siblings hold %v.", s.Path, scope, stated.Weight, stated.Guarantee, b.room(s), endpoint.Rough(byEquals))
		}
	}
	isHeldElsewhere := slices.ContainsFunc(holders, func(h api.Holder) bool { return h.Elsewhere && matters(h.Allocation) })
	if isHeldElsewhere && scope == policy.Rack {
		add("Favor %s over the rack's other hosts, with an override of its machine weight.", b.group.host.Name)
	}
	if capped == nil {
		remedies = append(remedies, b.moreCapacity())
	}
	return remedies
}

// heldBySiblings returns what the siblings of s get, of its own priority and of higher ones, and the
// highest priority among them all. Those of a lower one hold only guarantees, which s cannot take.
func (b bottleneck) heldBySiblings(s *policy.Service) (byEquals, byHigher units.Rate, highest int32) {
	dir := b.group.direction
	own := b.tree.view.Share(s, dir).Priority
	highest = own
	for _, sibling := range b.activeSiblings(s) {
		priority, held := b.tree.view.Share(sibling, dir).Priority, b.tree.totals[branch{sibling, dir}].allocation
		if priority == own {
			byEquals = byEquals.Add(held)
		} else if priority > own {
			byHigher = byHigher.Add(held)
		}
		highest = max(highest, priority)
	}
	return byEquals, byHigher, highest
}

// room tells how much more guarantee is there for a service to take.
func (b bottleneck) room(s *policy.Service) string {
	view, capacity := b.tree.in(b.Policy)
	dir := b.group.direction
	if s.Parent == nil {
		return fmt.Sprintf("; %v is not yet guaranteed", capacity[dir]-view.Guaranteed(dir))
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

// moreCapacity returns the remedy for a host, a rack or a fabric that is full.
func (b bottleneck) moreCapacity() string {
	var lowered policy.Lowering
	var load float64
	dir := b.group.direction
	faster := "give it a faster NIC"
	switch at := b.tree.place; {
	case at.host != nil && b.tree.capacity[dir] < at.host.Capacities()[dir]:
		return fmt.Sprintf("Repair the bond of %v; with all its members it has %v.", at, at.host.Capacities()[dir])
	case at.host != nil:
		lowered = b.Policy.LoweredOnHost(at.host)
		load = at.host.PeakLoad
	case at.rack == nil:
		return "Raise fabric_rate in the topology, if the fabric can carry more."
	case b.tree.capacity[dir] < at.rack.Capacities()[dir] && at.rack.Capacities()[dir] != units.Unlimited:
		return fmt.Sprintf("Repair the links of %v; with all of them up it has %v.", at, at.rack.Capacities()[dir])
	default:
		lowered = b.Policy.LoweredOnRack(at.rack)
		load = at.rack.PeakLoad
		faster = "give it more or faster links"
	}
	switch {
	case lowered.Service != nil:
		return fmt.Sprintf("Relax the latency objective of %s, which keeps the load of %v under %.3g%%.", lowered.Service.Path, b.tree.place, 100*load)
	case load == 1:
		return fmt.Sprintf("All of %v is handed out; %s.", b.tree.place, faster)
	}
	return fmt.Sprintf("Raise the peak_load of %v (now %.3g%%), at the cost of longer queues, or %s.", b.tree.place, 100*load, faster)
}
