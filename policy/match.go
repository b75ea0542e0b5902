package policy

import (
	"net/netip"

	"github.com/parley-sdn/parley/internal/loop/workload"
)

// Match is a set of packets, seen from the endpoint's host. Every field must
// hold, and a zero field holds for all. The zero Match takes even what is not IP.
type Match struct {
	Address, Peer netip.Prefix
	// A port with no Protocol means TCP and UDP.
	LocalPort, PeerPort PortRange
	Protocol, DSCP      Code
	ACK                 ACKs
	// Outside takes only peers that are no host's address, and in no rack's subnets.
	Outside bool
	// Workload says whose sockets it takes. Only the host can see that.
	// Other programs find it in words in StatedRule.Text.
	//
	// Internal: only Parley's own packages may use this, and any release may change it.
	Workload workload.Conditions
}

// ACKs says whether a Match takes the TCP segments that only acknowledge.
type ACKs uint8

// The zero value takes those and all other packets.
const (
	OnlyACKs ACKs = 1 + iota // its Match has the Protocol TCP
	NoACKs
)

// PortRange is the ports from First to Last. The zero value means any packet.
type PortRange struct{ First, Last uint16 }

// IsSet reports whether the range restricts anything.
func (r PortRange) IsSet() bool { return r != PortRange{} }

// Code is a header byte that a Match may ask for.
type Code struct {
	Value uint8
	IsSet bool
}

// The IP protocols that have ports.
const (
	tcp  = 6
	udp  = 17
	sctp = 132
)

// Protocols returns the IP protocols that m takes, or nil for all.
func (m Match) Protocols() []uint8 {
	switch {
	case m.Protocol.IsSet:
		return []uint8{m.Protocol.Value}
	case m.hasPorts():
		return []uint8{tcp, udp}
	}
	return nil
}

func (m Match) takesTCP() bool { return !m.Protocol.IsSet || m.Protocol.Value == tcp }

func (m Match) hasPorts() bool { return m.LocalPort.IsSet() || m.PeerPort.IsSet() }

// takesProtocolOf reports whether the protocol that other states, if any, is
// among those that the ports of m imply.
func (m Match) takesProtocolOf(other Match) bool {
	impliesTCPOrUDP := m.hasPorts() && !m.Protocol.IsSet
	if !impliesTCPOrUDP || !other.Protocol.IsSet {
		return true
	}
	return other.Protocol.Value == tcp || other.Protocol.Value == udp
}

// Intersect returns the packets in both m and other, and whether there are any.
func (m Match) Intersect(other Match) (Match, bool) {
	ok := m.takesProtocolOf(other) && other.takesProtocolOf(m)
	both := Match{
		Address:   narrow(m.Address, other.Address, &ok, narrowPrefix),
		Peer:      narrow(m.Peer, other.Peer, &ok, narrowPrefix),
		LocalPort: narrow(m.LocalPort, other.LocalPort, &ok, narrowPorts),
		PeerPort:  narrow(m.PeerPort, other.PeerPort, &ok, narrowPorts),
		Protocol:  narrow(m.Protocol, other.Protocol, &ok, narrowEqual),
		DSCP:      narrow(m.DSCP, other.DSCP, &ok, narrowEqual),
		ACK:       narrow(m.ACK, other.ACK, &ok, narrowEqual),
		Outside:   m.Outside || other.Outside,
		Workload:  narrow(m.Workload, other.Workload, &ok, workload.Conditions.And),
	}
	if both.ACK == NoACKs && !both.takesTCP() {
		both.ACK = 0 // it leaves nothing out
	}
	return both, ok && both.isOneFamily()
}

// isOneFamily reports false if one of the two prefixes is IPv4 and the other IPv6.
func (m Match) isOneFamily() bool {
	return !m.Address.IsValid() || !m.Peer.IsValid() || m.Address.Addr().Is4() == m.Peer.Addr().Is4()
}

// narrow intersects one field, and clears ok if nothing is left.
func narrow[T comparable](a, b T, ok *bool, both func(a, b T) (T, bool)) T {
	var unset T
	switch unset {
	case a:
		return b
	case b:
		return a
	}
	result, some := both(a, b)
	*ok = *ok && some
	return result
}

func narrowPrefix(a, b netip.Prefix) (netip.Prefix, bool) {
	if a.Bits() < b.Bits() {
		a, b = b, a
	}
	return a, a.Overlaps(b)
}

func narrowPorts(a, b PortRange) (PortRange, bool) {
	r := PortRange{max(a.First, b.First), min(a.Last, b.Last)}
	return r, r.First <= r.Last
}

func narrowEqual[T comparable](a, b T) (T, bool) { return a, a == b }
