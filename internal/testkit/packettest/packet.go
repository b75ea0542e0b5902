// Package packettest generates packets and policies for tests of the classifiers.
package packettest

import (
	"net/netip"
	"slices"

	"pgregory.net/rapid"

	"github.com/parley-sdn/parley/internal/loop/packet"
	"github.com/parley-sdn/parley/policy"
)

// Packet is a packet that a host sends.
type Packet packet.Packet

// Service returns the service of the first rule that takes the packet.
func (p Packet) Service(rules []policy.Rule) *policy.Service {
	return rules[slices.IndexFunc(rules, func(r policy.Rule) bool { return packet.Packet(p).Matches(r.Match) })].Service
}

// Packets draws from few enough values that the rules of Services often match.
var Packets = rapid.Custom(func(t *rapid.T) Packet {
	addresses := rapid.SampledFrom(rapid.SampledFrom([][]string{
		{"10.0.0.1", "10.0.0.2", "10.0.1.1", "10.1.0.1", "192.0.2.1"},
		{"fd00::1", "fd00::2", "fd00:1::1", "2001:db8::1"},
	}).Draw(t, "family"))
	p := Packet{
		Source:      netip.MustParseAddr(addresses.Draw(t, "source")),
		Destination: netip.MustParseAddr(addresses.Draw(t, "destination")),
		Protocol:    rapid.SampledFrom([]uint8{6, 17, 132, 47}).Draw(t, "protocol"),
		DSCP:        rapid.SampledFrom([]uint8{0, 8, 46}).Draw(t, "dscp"),
	}
	if p.Protocol != 47 {
		ports := rapid.SampledFrom([]uint16{1, 79, 80, 81, 999, 1000, 1023, 1024, 2000, 2001, 65535})
		p.SourcePort, p.DestinationPort = ports.Draw(t, "source port"), ports.Draw(t, "destination port")
	}
	p.IsACK = p.Protocol == 6 && rapid.Bool().Draw(t, "ack")
	return p
})
