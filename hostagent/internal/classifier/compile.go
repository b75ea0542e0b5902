package classifier

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/parley-sdn/parley/policy"
)

// tables holds the contents of the maps that rules.h describes.
type tables struct {
	addresses, peers map[bpfAddress]bpfPrefixValue
	fields           bpfFieldRows
	rows             [][]uint64
	words            int

	rules   []Rule
	numbers map[string]uint16 // of the rows, by content
}

func compile(c Config) *tables {
	t := &tables{rules: c.Rules, words: (len(c.Rules) + 63) / 64, numbers: map[string]uint16{}}
	t.addresses = t.prefixes(func(m *policy.Match) netip.Prefix { return m.Address }, nil)
	t.peers = t.prefixes(func(m *policy.Match) netip.Prefix { return m.Peer }, c.Rack)
	t.ports(&t.fields.LocalPort, func(m *policy.Match) policy.PortRange { return m.LocalPort })
	t.ports(&t.fields.PeerPort, func(m *policy.Match) policy.PortRange { return m.PeerPort })
	for p := range t.fields.Protocol {
		t.fields.Protocol[p] = t.row(func(m *policy.Match) bool { return m.Protocols() == nil || slices.Contains(m.Protocols(), uint8(p)) })
	}
	for d := range t.fields.Dscp {
		t.fields.Dscp[d] = t.row(func(m *policy.Match) bool { return !m.DSCP.IsSet || int(m.DSCP.Value) == d })
	}
	return t
}

// row returns the number of the row that has the rules which allow something.
func (t *tables) row(allows func(*policy.Match) bool) uint16 {
	bits := make([]uint64, t.words)
	for i := range t.rules {
		if allows(&t.rules[i].Match) {
			bits[i/64] |= 1 << (i % 64)
		}
	}
	content, _ := binary.Append(nil, binary.NativeEndian, bits)
	number, known := t.numbers[string(content)]
	if !known {
		number = uint16(len(t.rows))
		t.numbers[string(content)], t.rows = number, append(t.rows, bits)
	}
	return number
}

// ports needs a new row only where some range starts or ends.
func (t *tables) ports(rows *[65536]uint16, of func(*policy.Match) policy.PortRange) {
	edges := map[int]bool{0: true}
	for i := range t.rules {
		r := of(&t.rules[i].Match)
		edges[int(r.First)], edges[int(r.Last)+1] = true, true
	}
	var current uint16
	for port := range rows {
		if edges[port] {
			current = t.row(func(m *policy.Match) bool {
				r := of(m)
				return !r.IsSet() || int(r.First) <= port && port <= int(r.Last)
			})
		}
		rows[port] = current
	}
}

// prefixes returns a trie. The longest prefix that holds an address stands for
// all the shorter ones too.
func (t *tables) prefixes(of func(*policy.Match) netip.Prefix, rack []netip.Prefix) map[bpfAddress]bpfPrefixValue {
	all := append([]netip.Prefix{netip.PrefixFrom(netip.IPv4Unspecified(), 0), netip.PrefixFrom(netip.IPv6Unspecified(), 0)}, rack...)
	for i := range t.rules {
		all = append(all, of(&t.rules[i].Match))
	}
	trie := map[bpfAddress]bpfPrefixValue{}
	for _, p := range all {
		key := bpfAddress{Bits: uint32(32 + p.Bits()), Version: 6}
		if copy(key.Bytes[:], p.Addr().AsSlice()) == 4 {
			key.Version = 4
		}
		if _, done := trie[key]; done || !p.IsValid() {
			continue
		}
		holds := func(outer netip.Prefix) bool { return outer.Bits() <= p.Bits() && outer.Contains(p.Addr()) }
		value := bpfPrefixValue{Row: t.row(func(m *policy.Match) bool { return !of(m).IsValid() || holds(of(m)) })}
		if slices.ContainsFunc(rack, holds) {
			value.InRack = 1
		}
		trie[key] = value
	}
	return trie
}
