package policy

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/parley-sdn/parley/internal/loop/workload"
	"github.com/parley-sdn/parley/internal/strict"
)

// readRule reads one item of a "match" list. It returns a Match for each way to pick one item
// from every field's list, and for each side of "port".
func readRule(v strict.Value) []Match {
	keys := []string{"address", "peer", "port", "local_port", "peer_port", "protocol", "dscp", "ack"}
	for _, kind := range workload.Kinds {
		keys = append(keys, string(kind))
	}
	r := ruleReader{rule: v, fields: v.Fields(keys...), matches: []Match{{}}}

	protocols := r.read("protocol", parseProtocol)
	r.narrow(protocols, "")
	r.narrow(r.read("address", parseAddress), "")
	r.narrow(r.read("peer", parsePeer), "of address and peer, one is IPv4 and one IPv6")
	for _, key := range []string{"local_port", "peer_port", "port"} {
		ports := r.read(key, portParser(key))
		if len(ports) > 0 && slices.ContainsFunc(protocols, Match.lacksPorts) {
			r.fields.Get("protocol").Refuse("the rule has a port, but only tcp, udp and sctp have ports")
			return nil
		}
		r.narrow(ports, "")
	}
	r.narrow(r.read("dscp", parseDSCP), "")
	r.narrow(r.read("ack", parseACK), "only tcp has ACKs")
	for _, kind := range workload.Kinds {
		r.narrow(r.read(string(kind), workloadParser(kind)), "")
	}
	return r.matches
}

// A ruleReader narrows a rule's Matches field by field.
type ruleReader struct {
	rule    strict.Value
	fields  strict.Fields
	matches []Match
}

// read returns the Matches that the items of one field stand for. Any of them may hold.
func (r *ruleReader) read(key string, parse func(string) ([]Match, error)) (choices []Match) {
	field := r.fields.NotNull(key, "leave it out to match any")
	items := field.List()
	if field.Present() && len(items) == 0 {
		field.Refuse("%s is an empty list; leave it out to match any", key)
	}
	for _, item := range items {
		parsed, _ := strict.Scalar(item, withListHint(key, parse))
		choices = append(choices, parsed...)
	}
	return choices
}

// withListHint makes a parser answer good values with commas between them by showing how to write a list.
func withListHint(key string, parse func(string) ([]Match, error)) func(string) ([]Match, error) {
	return func(text string) ([]Match, error) {
		matches, err := parse(text)
		if err == nil || !strings.Contains(text, ",") {
			return matches, err
		}
		var items []string
		for item := range strings.SplitSeq(text, ",") {
			item = strings.TrimSpace(item)
			if _, itemErr := parse(item); itemErr != nil {
				return nil, err
			}
			items = append(items, item)
		}
		return nil, fmt.Errorf("%q is several values%s", text, strict.ListHint(key, items))
	}
}

// narrow keeps what also fits one of a field's choices, if it has any. If nothing does, it refuses the rule for the given reason, if any.
func (r *ruleReader) narrow(choices []Match, reasonForNone string) {
	if len(choices) == 0 || len(r.matches) == 0 {
		return
	}
	if len(r.matches)*len(choices) > MaxRules {
		r.rule.Refuse("the rule's lists have more than %d combinations; use prefixes and ranges", MaxRules)
		r.matches = nil
		return
	}
	var narrowed []Match
	for _, m := range r.matches {
		for _, choice := range choices {
			if choice.hasPorts() {
				choice.Protocol = m.Protocol // alone, a port would rule out SCTP
			}
			if both, ok := m.Intersect(choice); ok {
				narrowed = append(narrowed, both)
			}
		}
	}
	if len(narrowed) == 0 && reasonForNone != "" {
		r.rule.Refuse("the rule can never match: %s", reasonForNone)
	}
	r.matches = narrowed
}

func parseAddress(text string) (choices []Match, err error) {
	prefixes, err := strict.Prefixes(text)
	for _, p := range prefixes {
		choices = append(choices, Match{Address: p})
	}
	return choices, err
}

func parsePeer(text string) (choices []Match, err error) {
	if strings.EqualFold(text, "outside") {
		return []Match{{Outside: true}}, nil
	}
	prefixes, err := strict.Prefixes(text)
	if err != nil {
		return nil, fmt.Errorf("%w%s", err, outsideHint(text))
	}
	for _, p := range prefixes {
		choices = append(choices, Match{Peer: p})
	}
	return choices, nil
}

func outsideHint(text string) string {
	if strings.ContainsAny(text, ".:") {
		return ""
	}
	return "; the one word that it takes is \"outside\""
}

func portParser(key string) func(string) ([]Match, error) {
	return func(text string) ([]Match, error) {
		ports, err := parsePorts(text)
		local, peer := Match{LocalPort: ports}, Match{PeerPort: ports}
		return map[string][]Match{"local_port": {local}, "peer_port": {peer}, "port": {local, peer}}[key], err
	}
}

func parseProtocol(text string) ([]Match, error) {
	protocol, err := strict.Protocol(text)
	return []Match{{Protocol: Code{protocol, true}}}, err
}

func parseDSCP(text string) ([]Match, error) {
	dscp, err := strict.DSCP(text)
	return []Match{{DSCP: Code{dscp, true}}}, err
}

func parseACK(text string) ([]Match, error) {
	isACK, err := strict.Bool(text)
	if isACK {
		return []Match{{ACK: OnlyACKs, Protocol: Code{tcp, true}}}, err
	}
	return []Match{{ACK: NoACKs}}, err
}

func workloadParser(kind workload.Kind) func(string) ([]Match, error) {
	return func(text string) ([]Match, error) {
		condition, err := kind.Parse(text)
		return []Match{{Workload: workload.Of(condition)}}, err
	}
}

func (m Match) lacksPorts() bool { return !slices.Contains([]uint8{tcp, udp, sctp}, m.Protocol.Value) }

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
