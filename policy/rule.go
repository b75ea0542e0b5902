package policy

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/parley-sdn/parley/internal/strict"
)

type statedRule struct {
	at      strict.Place
	matches []Match
}

// readRule reads one item of a "match" list. "port" makes two Matches of it,
// one for each side.
func readRule(v strict.Value) []Match {
	f := v.Fields("address", "peer", "port", "local_port", "peer_port", "protocol", "dscp")
	field := func(key string) strict.Value { return f.NotNull(key, "leave it out to match any") }
	var m Match
	m.Address, _ = strict.Scalar(field("address"), strict.Prefix)
	m.Peer, _ = strict.Scalar(field("peer"), strict.Prefix)
	m.LocalPort, _ = strict.Scalar(field("local_port"), parsePorts)
	m.PeerPort, _ = strict.Scalar(field("peer_port"), parsePorts)
	m.Protocol, _ = strict.Scalar(field("protocol"), codeParser(protocolNames, 255))
	m.DSCP, _ = strict.Scalar(field("dscp"), codeParser(dscpNames, 63))
	either, _ := strict.Scalar(field("port"), parsePorts)

	if !m.isOneFamily() {
		v.Refuse("the rule can never match: of address and peer, one is IPv4 and one IPv6")
	}
	if p := m.Protocol.Value; m.Protocol.IsSet && (m.hasPorts() || either.IsSet()) && p != tcp && p != udp && p != sctp {
		f.Get("protocol").Refuse("the rule has a port, but only tcp, udp and sctp have ports")
	}
	if !either.IsSet() {
		return []Match{m}
	}
	var sides []Match
	for _, side := range []Match{{LocalPort: either, Protocol: m.Protocol}, {PeerPort: either, Protocol: m.Protocol}} {
		if both, ok := m.Intersect(side); ok {
			sides = append(sides, both)
		}
	}
	return sides
}

func parsePorts(text string) (PortRange, error) {
	from, to, isRange := strings.Cut(text, "-")
	if !isRange {
		to = from
	}
	port := strict.Between(1, 65535)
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

var (
	protocolNames = map[string]uint8{"icmp": 1, "tcp": tcp, "udp": udp, "gre": 47, "esp": 50, "icmpv6": 58, "sctp": sctp}
	dscpNames     = map[string]uint8{
		"cs0": 0, "cs1": 8, "cs2": 16, "cs3": 24, "cs4": 32, "cs5": 40, "cs6": 48, "cs7": 56, "ef": 46,
		"af11": 10, "af12": 12, "af13": 14, "af21": 18, "af22": 20, "af23": 22,
		"af31": 26, "af32": 28, "af33": 30, "af41": 34, "af42": 36, "af43": 38,
	}
)

// codeParser returns a parser of the given names, and of numbers up to highest.
func codeParser(names map[string]uint8, highest int) func(string) (Code, error) {
	return func(text string) (Code, error) {
		if value, ok := names[strings.ToLower(text)]; ok {
			return Code{value, true}, nil
		}
		if _, err := strconv.Atoi(text); err != nil {
			return Code{}, fmt.Errorf("%q is neither a number nor a known name%s", text, strict.Suggest(text, slices.Collect(maps.Keys(names))))
		}
		n, err := strict.Between(0, highest)(text)
		return Code{uint8(n), true}, err
	}
}
