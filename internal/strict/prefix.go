package strict

import (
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
