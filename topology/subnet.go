package topology

import (
	"net/netip"
	"slices"

	"github.com/parley-sdn/parley/internal/strict"
)

// subnet is a prefix from which a document lets the hosts of a rack take their addresses.
type subnet struct {
	prefix netip.Prefix
	rack   *Rack
	at     strict.Value
}

func (l *loader) addSubnet(v strict.Value, rack *Rack) {
	prefix, ok := strict.Scalar(v, strict.Prefix)
	if !ok {
		return
	}
	if prefix.Bits() == 0 {
		v.Refuse("%s would put every address into rack %s; list the subnets that its hosts are in", prefix, rack.Name)
		return
	}
	rack.Subnets = append(rack.Subnets, prefix)
	l.subnets = append(l.subnets, subnet{prefix, rack, v})
}

// checkSubnets makes sure that every address is in one rack at a time.
//
// A subnet that one rack lists is in that rack as a whole. Several racks may list the very same
// subnet: each address in it is then in the rack of the host that has it, and can move between
// them. Any other overlap is refused.
func (l *loader) checkSubnets() {
	slices.SortStableFunc(l.subnets, func(a, b subnet) int { return comparePrefixes(a.prefix, b.prefix) })
	var disjoint []subnet
	listedBy := map[netip.Prefix][]*Rack{}
	for _, s := range l.subnets {
		last := len(disjoint) - 1
		switch {
		case last < 0 || !disjoint[last].prefix.Overlaps(s.prefix):
			disjoint = append(disjoint, s)
		case disjoint[last].prefix != s.prefix:
			outer := disjoint[last]
			s.at.Refuse("subnet %s of rack %s is inside %s of rack %s, at %s; subnets must be apart, or the very same",
				s.prefix, s.rack.Name, outer.prefix, outer.rack.Name, outer.at.Place())
			continue
		}
		if !slices.Contains(listedBy[s.prefix], s.rack) {
			listedBy[s.prefix] = append(listedBy[s.prefix], s.rack)
		}
	}
	for _, s := range disjoint {
		if len(listedBy[s.prefix]) == 1 {
			s.rack.ownSubnets = append(s.rack.ownSubnets, s.prefix)
		}
	}
	for _, a := range l.addresses {
		for _, s := range overlapping(disjoint, a.prefix) {
			if !slices.Contains(listedBy[s.prefix], a.host.Rack) {
				a.at.Refuse("%s of host %s overlaps subnet %s of rack %s, at %s; if that subnet spans racks, list it in rack %s too",
					a.prefix, a.host.Name, s.prefix, s.rack.Name, s.at.Place(), a.host.Rack.Name)
			}
		}
	}
}

// overlapping returns the subnets that overlap p. They must be sorted, and must not overlap each other.
func overlapping(sorted []subnet, p netip.Prefix) []subnet {
	first, _ := slices.BinarySearchFunc(sorted, p, func(s subnet, p netip.Prefix) int {
		if s.prefix.Overlaps(p) {
			return 0
		}
		return comparePrefixes(s.prefix, p)
	})
	end := first
	for end < len(sorted) && sorted[end].prefix.Overlaps(p) {
		end++
	}
	return sorted[first:end]
}
