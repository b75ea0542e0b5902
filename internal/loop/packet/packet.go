// Package packet matches one packet against rules, in the plainest way.
package packet

import (
	"net/netip"
	"slices"

	"github.com/parley-sdn/parley/internal/loop/workload"
	"github.com/parley-sdn/parley/policy"
)

// Packet is the headers of an IP packet.
type Packet struct {
	Source, Destination         netip.Addr
	Protocol, DSCP              uint8
	SourcePort, DestinationPort uint16 // 0 if the protocol has none
	IsACK                       bool   // it is a TCP segment that only acknowledges
	// These say which ends are in none of the site's prefixes.
	IsFromOutside, IsToOutside bool
}

// Matches reports whether m takes the packet at its sender, if its owner there is unknown.
func (p Packet) Matches(m policy.Match) bool { return m.Workload.IsEmpty() && p.fits(m) }

// MatchesFrom reports whether m takes the packet at its sender, where it has that owner.
func (p Packet) MatchesFrom(owner workload.Owner, m policy.Match) bool {
	return p.fits(m) && owner.Meets(m.Workload)
}

func (p Packet) fits(m policy.Match) bool {
	within := func(prefix netip.Prefix, a netip.Addr) bool { return !prefix.IsValid() || prefix.Contains(a) }
	between := func(r policy.PortRange, port uint16) bool { return !r.IsSet() || r.First <= port && port <= r.Last }
	return within(m.Address, p.Source) && within(m.Peer, p.Destination) && (!m.Outside || p.IsToOutside) &&
		between(m.LocalPort, p.SourcePort) && between(m.PeerPort, p.DestinationPort) &&
		(m.Protocols() == nil || slices.Contains(m.Protocols(), p.Protocol)) &&
		(!m.DSCP.IsSet || m.DSCP.Value == p.DSCP) &&
		(m.ACK == 0 || p.IsACK == (m.ACK == policy.OnlyACKs))
}

// Reversed swaps the two ends. The result matches what the packet does at its receiver.
func (p Packet) Reversed() Packet {
	p.Source, p.Destination = p.Destination, p.Source
	p.SourcePort, p.DestinationPort = p.DestinationPort, p.SourcePort
	p.IsFromOutside, p.IsToOutside = p.IsToOutside, p.IsFromOutside
	return p
}
