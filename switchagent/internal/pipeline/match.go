package pipeline

import (
	"net/netip"
	"slices"

	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/topology"
)

// IP protocol numbers.
const (
	protocolTCP      = 6
	protocolUDP      = 17
	protocolFragment = 44 // the fragment header of IPv6
	protocolICMPv6   = 58
)

// ICMPv6 types. The router advertisement lies between the first two.
const (
	routerSolicitation    = 133
	neighborSolicitation  = 135
	neighborAdvertisement = 136
)

// neighborMatches returns ARP and IPv6 neighbor discovery, which no service may starve.
func neighborMatches() []openflow.Match {
	matches := []openflow.Match{{EthType: openflow.EthARP}}
	for kind := uint8(routerSolicitation); kind <= neighborAdvertisement; kind++ {
		matches = append(matches, neighborMatch(kind))
	}
	return matches
}

func neighborMatch(kind uint8) openflow.Match {
	return openflow.Match{
		EthType:    openflow.EthIPv6,
		Protocol:   openflow.Byte{Value: protocolICMPv6, IsSet: true},
		ICMPv6Type: openflow.Byte{Value: kind, IsSet: true},
	}
}

// toPrefix matches the IP packets whose destination is in a prefix.
func toPrefix(p netip.Prefix) openflow.Match {
	return expand(make([]openflow.Match, 0, 2), policy.Match{Peer: p})[0]
}

// toHost matches the IP packets for a host.
func toHost(h *topology.Host) (matches []openflow.Match) {
	for _, address := range h.Addresses {
		matches = append(matches, toPrefix(address))
	}
	return matches
}

// reversed turns a match for what a host sends into the match for what it receives.
func reversed(m openflow.Match) openflow.Match {
	m.Source, m.Destination = m.Destination, m.Source
	m.SourcePort, m.DestinationPort = m.DestinationPort, m.SourcePort
	return m
}

// controlMatches returns Parley's own traffic: feedback, and both directions of the agents'
// connections to the controller's port, unless that is 0.
func controlMatches(port uint16) []openflow.Match {
	marked := func(protocol uint8, local, peer uint16) []openflow.Match {
		return expand(nil, policy.Match{
			DSCP: policy.Code{Value: wire.DSCP, IsSet: true}, Protocol: policy.Code{Value: protocol, IsSet: true},
			LocalPort: policy.PortRange{First: local, Last: local}, PeerPort: policy.PortRange{First: peer, Last: peer},
		})
	}
	const anyPort = 0
	feedback := marked(protocolUDP, anyPort, wire.FeedbackPort)
	if port == 0 {
		return feedback
	}
	return slices.Concat(feedback, marked(protocolTCP, anyPort, port), marked(protocolTCP, port, anyPort))
}

// expandWithin is expand for the part of m that lies in any match of region.
func expandWithin(matches []openflow.Match, m policy.Match, region []policy.Match) []openflow.Match {
	for _, part := range region {
		if both, ok := m.Intersect(part); ok {
			matches = expand(matches, both)
		}
	}
	return matches
}

// expand appends the OpenFlow matches that together take what a host sends under m.
// An OpenFlow match has just one IP version, one protocol, and one aligned block of ports on each side.
func expand(matches []openflow.Match, m policy.Match) []openflow.Match {
	if m == (policy.Match{}) {
		return append(matches, openflow.Match{})
	}
	protocols := []openflow.Byte{{}}
	if list := m.Protocols(); list != nil {
		protocols = nil
		for _, p := range list {
			protocols = append(protocols, openflow.Byte{Value: p, IsSet: true})
		}
	}
	sources, destinations := portBlocks(m.LocalPort), portBlocks(m.PeerPort)
	for _, ethType := range ethTypes(m) {
		for _, protocol := range protocols {
			for _, from := range sources {
				for _, to := range destinations {
					matches = append(matches, openflow.Match{
						EthType: ethType, Protocol: protocol, DSCP: openflow.Byte(m.DSCP),
						Source: prefixField(m.Address), Destination: prefixField(m.Peer), SourcePort: from, DestinationPort: to,
					})
				}
			}
		}
	}
	return matches
}

// ethTypes returns the IP versions that the addresses of m allow.
func ethTypes(m policy.Match) []uint16 {
	switch {
	case m.Address.Addr().Is4() || m.Peer.Addr().Is4():
		return []uint16{openflow.EthIPv4}
	case m.Address.IsValid() || m.Peer.IsValid():
		return []uint16{openflow.EthIPv6}
	}
	return []uint16{openflow.EthIPv4, openflow.EthIPv6}
}

// prefixField returns a prefix as an openflow.Match needs it, which is zero if it covers all addresses.
func prefixField(p netip.Prefix) netip.Prefix {
	if p.Bits() == 0 {
		return netip.Prefix{}
	}
	return p
}

// portBlocks covers a range with the fewest aligned blocks.
func portBlocks(r policy.PortRange) (blocks []openflow.MaskedPort) {
	if !r.IsSet() {
		return []openflow.MaskedPort{{}}
	}
	for first, end := int(r.First), int(r.Last)+1; first < end; {
		size := first & -first // the largest block that can start here
		for first+size > end {
			size /= 2
		}
		blocks = append(blocks, openflow.MaskedPort{Value: uint16(first), Mask: uint16(-size)})
		first += size
	}
	return blocks
}
