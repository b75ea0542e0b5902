package datapath

import (
	"encoding/binary"
	"math"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/policy"
)

// tables holds the contents of the maps that rules.h describes.
type tables struct {
	addresses, peers map[bpfAddress]bpfPrefixValue
	fields           []*bpfFieldRows // by table
	rows             [][]uint64
	words            int

	rules   []policy.Match    // of the table that is being added
	isGuess bool              // that table is for another host, whose workloads this one cannot see, and to which it is no outsider
	numbers map[string]uint16 // of the rows, by content
}

func compile(c Config) *tables {
	t := &tables{
		addresses: map[bpfAddress]bpfPrefixValue{}, peers: map[bpfAddress]bpfPrefixValue{},
		words: (max(len(c.Rules), len(c.PeerRules)) + 63) / 64, numbers: map[string]uint16{},
	}
	t.rows = [][]uint64{slices.Repeat([]uint64{math.MaxUint64}, t.words)}
	t.add(c.Rules, c.Rack, c.Site)
	t.isGuess = true
	t.add(c.PeerRules, nil, nil)
	return t
}

func (t *tables) add(rules []Rule, rack, site []netip.Prefix) {
	t.rules = nil
	for _, r := range rules {
		t.rules = append(t.rules, r.Match)
	}
	t.prefixes(t.addresses, func(m *policy.Match) netip.Prefix { return m.Address }, nil, nil)
	t.prefixes(t.peers, func(m *policy.Match) netip.Prefix { return m.Peer }, rack, site)
	f := new(bpfFieldRows)
	t.ports(&f.LocalPort, func(m *policy.Match) policy.PortRange { return m.LocalPort })
	t.ports(&f.PeerPort, func(m *policy.Match) policy.PortRange { return m.PeerPort })
	for p := range f.Protocol {
		f.Protocol[p] = t.row(func(m *policy.Match) bool { return takesProtocol(m, uint8(p)) && m.ACK != policy.OnlyACKs })
	}
	f.Ack = t.row(func(m *policy.Match) bool { return takesProtocol(m, unix.IPPROTO_TCP) && m.ACK != policy.NoACKs })
	for d := range f.Dscp {
		f.Dscp[d] = t.row(func(m *policy.Match) bool { return !m.DSCP.IsSet || int(m.DSCP.Value) == d })
	}
	f.Inside = t.row(func(m *policy.Match) bool { return !m.Outside })
	f.TunnelPort[policy.TX] = t.row(func(m *policy.Match) bool { return isNarrow(m.PeerPort) })
	f.TunnelPort[policy.RX] = t.row(func(m *policy.Match) bool { return isNarrow(m.LocalPort) })
	f.TunnelProtocol = t.row(func(m *policy.Match) bool { return m.Protocol.IsSet })
	t.fields = append(t.fields, f)
}

func hasHostFields(m policy.Match) bool { return m.Outside || !m.Workload.IsEmpty() }

// isNarrow reports whether a range states a tunnel's port, if it holds that. A wider one holds it by chance.
func isNarrow(r policy.PortRange) bool {
	const mostPorts = 16
	return r.IsSet() && r.Last-r.First < mostPorts
}

func takesProtocol(m *policy.Match, protocol uint8) bool {
	protocols := m.Protocols()
	return protocols == nil || slices.Contains(protocols, protocol)
}

// row returns the number of the row that has the rules which allow something.
func (t *tables) row(allows func(*policy.Match) bool) uint16 {
	bits := make([]uint64, t.words)
	for i := range t.rules {
		if m := &t.rules[i]; allows(m) && (!t.isGuess || !hasHostFields(*m)) {
			bits[i/64] |= 1 << (i % 64)
		}
	}
	content, _ := binary.Append(nil, binary.NativeEndian, bits)
	number, known := t.numbers[string(content)]
	if !known {
		number = uint16(len(t.rows))
		t.numbers[string(content)] = number
		t.rows = append(t.rows, bits)
	}
	return number
}

// ports needs a new row only where some range starts or ends.
func (t *tables) ports(rows *[65536]uint16, of func(*policy.Match) policy.PortRange) {
	edges := map[int]bool{0: true}
	for i := range t.rules {
		r := of(&t.rules[i])
		edges[int(r.First)] = true
		edges[int(r.Last)+1] = true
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

// prefixes fills a trie. The longest prefix that holds an address stands for
// all the shorter ones too.
func (t *tables) prefixes(trie map[bpfAddress]bpfPrefixValue, of func(*policy.Match) netip.Prefix, rack, site []netip.Prefix) {
	all := slices.Concat([]netip.Prefix{netip.PrefixFrom(netip.IPv4Unspecified(), 0), netip.PrefixFrom(netip.IPv6Unspecified(), 0)}, rack, site)
	for i := range t.rules {
		all = append(all, of(&t.rules[i]))
	}
	for _, p := range all {
		key := keyOf(p)
		key.Table = uint16(len(t.fields))
		if _, done := trie[key]; done || !p.IsValid() {
			continue
		}
		trie[key] = bpfPrefixValue{
			Row:    t.row(func(m *policy.Match) bool { return !of(m).IsValid() || holds(of(m), p) }),
			InRack: covers(rack, p), InSite: covers(site, p),
		}
	}
}

func holds(outer, inner netip.Prefix) bool {
	return outer.Bits() <= inner.Bits() && outer.Contains(inner.Addr())
}

// covers returns 1 if one of some sorted, disjoint prefixes holds p.
func covers(sorted []netip.Prefix, p netip.Prefix) uint8 {
	i, found := slices.BinarySearchFunc(sorted, p.Addr(), func(outer netip.Prefix, a netip.Addr) int { return outer.Addr().Compare(a) })
	if !found {
		i--
	}
	if i >= 0 && holds(sorted[i], p) {
		return 1
	}
	return 0
}

func keyOf(p netip.Prefix) bpfAddress {
	key := bpfAddress{Bits: uint32(32 + p.Bits()), Version: 6}
	if copy(key.Bytes[:], p.Addr().AsSlice()) == 4 {
		key.Version = 4
	}
	return key
}

func (a bpfAddress) addr() netip.Addr {
	if a.Version == 4 {
		return netip.AddrFrom4([4]byte(a.Bytes[:]))
	}
	return netip.AddrFrom16(a.Bytes)
}
