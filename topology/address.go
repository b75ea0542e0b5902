package topology

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/parley-sdn/parley/internal/strict"
)

// address is a prefix that a document gives to a host.
type address struct {
	prefix netip.Prefix
	host   *Host
	at     strict.Value
}

// comparePrefixes puts a prefix just before those that it contains.
func comparePrefixes(a, b netip.Prefix) int {
	return cmp.Or(a.Addr().Compare(b.Addr()), cmp.Compare(a.Bits(), b.Bits()))
}

// checkAddresses refuses an address that two hosts claim: its traffic could
// not be charged to either.
func (l *loader) checkAddresses() {
	slices.SortStableFunc(l.addresses, func(a, b address) int { return comparePrefixes(a.prefix, b.prefix) })
	var outer address
	for _, a := range l.addresses {
		switch {
		case !outer.prefix.Overlaps(a.prefix):
			outer = a
		case outer.host != a.host:
			a.at.Refuse("%s of host %s overlaps %s of host %s, at %s", a.prefix, a.host.Name, outer.prefix, outer.host.Name, outer.at.Place())
		}
	}
}

// Prefixes returns the fewest prefixes that cover the rack's hosts and the subnets that only
// this rack lists, sorted. Those of two racks never overlap.
func (r *Rack) Prefixes() []netip.Prefix {
	return merge(slices.Concat(r.ownSubnets, addressesOf(r.Hosts)))
}

// Prefixes returns the fewest prefixes that cover all hosts and all subnets, sorted.
func (t *Topology) Prefixes() []netip.Prefix {
	var all []netip.Prefix
	for _, r := range t.Racks {
		all = append(all, r.Subnets...)
		all = append(all, addressesOf(r.Hosts)...)
	}
	return merge(all)
}

// Cover returns the fewest prefixes that cover just the addresses of some hosts, sorted.
func Cover(hosts []*Host) []netip.Prefix { return merge(addressesOf(hosts)) }

func addressesOf(hosts []*Host) []netip.Prefix {
	var all []netip.Prefix
	for _, h := range hosts {
		all = append(all, h.Addresses...)
	}
	return all
}

// merge returns the fewest prefixes that cover just what all does, sorted. It reorders all.
func merge(all []netip.Prefix) []netip.Prefix {
	var merged []netip.Prefix
	slices.SortFunc(all, comparePrefixes)
	for _, p := range all {
		if len(merged) > 0 && merged[len(merged)-1].Overlaps(p) {
			continue
		}
		// Two halves of a prefix merge into it, and the result may be a half in turn.
		for len(merged) > 0 && p.Bits() > 0 && supernet(merged[len(merged)-1]) == supernet(p) {
			merged = merged[:len(merged)-1]
			p = supernet(p)
		}
		merged = append(merged, p)
	}
	return merged
}

// supernet returns the prefix that is one bit shorter than p.
func supernet(p netip.Prefix) netip.Prefix {
	return netip.PrefixFrom(p.Addr(), p.Bits()-1).Masked()
}
