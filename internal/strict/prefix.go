package strict

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
)

// Prefix accepts an IP prefix, or an address as the prefix of itself alone.
func Prefix(text string) (netip.Prefix, error) {
	prefix, err := netip.ParsePrefix(text)
	if !strings.Contains(text, "/") {
		var addr netip.Addr
		addr, err = netip.ParseAddr(text)
		prefix = netip.PrefixFrom(addr, addr.BitLen())
	}
	switch {
	case err != nil || strings.Contains(text, "%"):
		return netip.Prefix{}, fmt.Errorf("%q is not an IP address or prefix", text)
	case prefix.Addr().Is4In6():
		return netip.Prefix{}, fmt.Errorf("%q is IPv4 in IPv6 form; write it as IPv4", text)
	case prefix != prefix.Masked():
		return netip.Prefix{}, fmt.Errorf("%q has bits set after its length; write %s for the address or %s for the prefix", text, prefix.Addr(), prefix.Masked())
	}
	return prefix, nil
}

// Prefixes accepts what Prefix does, or a range like 10.0.0.20-10.0.0.24. It returns the fewest prefixes that cover just that.
func Prefixes(text string) ([]netip.Prefix, error) {
	from, to, isRange := strings.Cut(text, "-")
	if !isRange {
		prefix, err := Prefix(text)
		return []netip.Prefix{prefix}, err
	}
	first, firstErr := Prefix(strings.TrimSpace(from))
	last, lastErr := Prefix(strings.TrimSpace(to))
	switch {
	case errors.Join(firstErr, lastErr) != nil || strings.Contains(text, "/"):
		return nil, fmt.Errorf("%q is not an IP address, a prefix, or a range of whole addresses like 10.0.0.20-10.0.0.24", text)
	case first.Addr().Is4() != last.Addr().Is4():
		return nil, fmt.Errorf("the range %q has one end in IPv4 and one in IPv6", text)
	case last.Addr().Less(first.Addr()):
		return nil, fmt.Errorf("the range %q ends before it starts", text)
	}
	return coverRange(first.Addr(), last.Addr()), nil
}

func coverRange(first, last netip.Addr) (prefixes []netip.Prefix) {
	after := last.Next() // not valid after the highest address, and then in no prefix
	for first.IsValid() && first != after {
		widest := netip.PrefixFrom(first, 0)
		for widest != widest.Masked() || widest.Contains(after) {
			widest = netip.PrefixFrom(first, widest.Bits()+1)
		}
		prefixes = append(prefixes, widest)
		first = lastOf(widest).Next()
	}
	return prefixes
}

func lastOf(p netip.Prefix) netip.Addr {
	bytes := p.Addr().AsSlice()
	for bit := p.Bits(); bit < 8*len(bytes); bit++ {
		bytes[bit/8] |= 0x80 >> (bit % 8)
	}
	last, _ := netip.AddrFromSlice(bytes)
	return last
}
