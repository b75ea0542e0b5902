package policy

import (
	"fmt"
	"math"
	"strings"

	"github.com/parley-sdn/parley/internal/strict"
)

// A statedRule is one item of a "match" list, with the Matches that it stands for.
type statedRule struct {
	at      strict.Place
	matches []Match
}

// readRule reads one item of a "match" list. "port" makes two Matches of it,
// one for each side.
func readRule(v strict.Value) []Match {
	f := v.Fields("address", "peer", "port", "local_port", "peer_port", "protocol", "dscp", "ack")
	field := func(key string) strict.Value { return f.NotNull(key, "leave it out to match any") }
	var m Match
	m.Address, _ = strict.Scalar(field("address"), strict.Prefix)
	m.Peer, _ = strict.Scalar(field("peer"), strict.Prefix)
	m.LocalPort, _ = strict.Scalar(field("local_port"), parsePorts)
	m.PeerPort, _ = strict.Scalar(field("peer_port"), parsePorts)
	m.Protocol = readCode(field("protocol"), strict.Protocol)
	m.DSCP = readCode(field("dscp"), strict.DSCP)
	eitherPort, _ := strict.Scalar(field("port"), parsePorts)
	m.readACK(field("ack"))

	if !m.isOneFamily() {
		v.Refuse("the rule can never match: of address and peer, one is IPv4 and one IPv6")
	}
	statesPort := m.hasPorts() || eitherPort.IsSet()
	if statesPort && m.Protocol.IsSet && !protocolHasPorts(m.Protocol.Value) {
		f.Get("protocol").Refuse("the rule has a port, but only tcp, udp and sctp have ports")
	}
	if !eitherPort.IsSet() {
		return []Match{m}
	}
	var sides []Match
	for _, side := range []Match{{LocalPort: eitherPort, Protocol: m.Protocol}, {PeerPort: eitherPort, Protocol: m.Protocol}} {
		if both, ok := m.Intersect(side); ok {
			sides = append(sides, both)
		}
	}
	return sides
}

// readACK comes after the protocol is read.
func (m *Match) readACK(v strict.Value) {
	isACK, isStated := strict.Scalar(v, strict.Bool)
	switch {
	case !isStated:
	case isACK && !m.takesTCP():
		v.Refuse("the rule can never match: only tcp has ACKs")
	case isACK:
		m.ACK = OnlyACKs
		m.Protocol = Code{Value: tcp, IsSet: true}
	case m.takesTCP():
		m.ACK = NoACKs
	}
}

func protocolHasPorts(protocol uint8) bool {
	return protocol == tcp || protocol == udp || protocol == sctp
}

// parsePorts accepts one port, or a range like "8000-8100".
func parsePorts(text string) (PortRange, error) {
	from, to, isRange := strings.Cut(text, "-")
	if !isRange {
		to = from
	}
	port := strict.Between(1, math.MaxUint16)
	first, firstErr := port(strings.TrimSpace(from))
	last, lastErr := port(strings.TrimSpace(to))
	switch {
	case firstErr != nil || lastErr != nil:
		return PortRange{}, fmt.Errorf("%q is not a port from 1 to 65535, or a range like 8000-8100", text)
	case first > last:
		return PortRange{}, fmt.Errorf("the range %q ends before it starts", text)
	}
	return PortRange{uint16(first), uint16(last)}, nil
}

func readCode(v strict.Value, parse func(string) (uint8, error)) Code {
	value, ok := strict.Scalar(v, parse)
	return Code{value, ok}
}
