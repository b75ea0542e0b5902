package pipeline

import (
	"hash/fnv"
	"math/bits"
	"slices"
	"strings"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
)

// A field is some adjacent bits of the metadata.
type field uint64

// What the tables of the staged layout tell the later ones about a packet.
const (
	serviceField field = (1<<20 - 1) << 0
	hostField    field = (1<<20 - 1) << 20
	ruleSetField field = (1<<19 - 1) << 40

	insideFlag    field = 1 << 59 // its peer is in the site; noted only if some rule asks for outside peers
	inRackFlag    field = 1 << 60 // it stays in its sender's rack
	unmanagedFlag field = 1 << 61 // its sender heeds no feedback
	unshapedFlag  field = 1 << 62 // its host has no agent
	floodedFlag   field = 1 << 63 // its host is one of Plan.Flooded

	// portsField takes the place of the others once the packet is metered. It tells which ports lead to its destination.
	portsField field = 1<<32 - 1
)

// The numbers in serviceField that no numbering gives out.
const (
	controlService = 1 // Parley's own traffic
	poolService    = 2
)

// is returns the metadata in which f holds a number.
func (f field) is(number uint64) openflow.Metadata {
	return openflow.Metadata{Value: number << bits.TrailingZeros64(uint64(f)), Mask: uint64(f)}
}

// says returns the metadata in which a flag is set or clear.
func (f field) says(isSet bool) openflow.Metadata {
	if isSet {
		return f.is(1)
	}
	return f.is(0)
}

// in returns the number that f holds in m.
func (f field) in(m openflow.Metadata) uint64 {
	return m.Value & uint64(f) >> bits.TrailingZeros64(uint64(f))
}

func join(parts ...openflow.Metadata) (all openflow.Metadata) {
	for _, part := range parts {
		all.Value |= part.Value
		all.Mask |= part.Mask
	}
	return all
}

// A numbering gives names the numbers that stand for them in a field. A number is a hash, so it stays the same
// when other names come and go, and from one controller to the next. After a collision, a name takes the next free number.
type numbering struct {
	field field
	taken map[uint64]bool
}

func newNumbering(f field) numbering {
	return numbering{f, map[uint64]bool{0: true, controlService: true, poolService: true}}
}

// next returns a number that it has not returned before.
func (n numbering) next(name string) uint64 {
	hash := fnv.New64a()
	hash.Write([]byte(name))
	size := n.field.in(openflow.Metadata{Value: openflow.AllBits}) + 1
	number := hash.Sum64() % size
	for n.taken[number] {
		number = (number + 1) % size
	}
	n.taken[number] = true
	return number
}

// A ruleSet is the rules and the pooling that some hosts have in common.
type ruleSet struct {
	rules    []policy.Rule
	pooling  orders.Pooling
	seen     []policy.Rule // the result of rulesAsSeen
	number   uint64
	services []*policy.Service // those to which the switch can charge a packet, each once
	numbers  map[*policy.Service]uint64

	// These say whether any lane of its hosts has an agent, and whether any has none.
	someWithAgent, someWithout bool
}

// ruleSets collects the different sets of rules on a switch. Most sites have one or two.
type ruleSets struct {
	all     []*ruleSet
	numbers numbering
}

func newRuleSets() *ruleSets { return &ruleSets{numbers: newNumbering(ruleSetField)} }

// of returns the set with a host's rules and pooling. The numbers of its services depend on nothing but the rules.
func (sets *ruleSets) of(rules []policy.Rule, pooling orders.Pooling) *ruleSet {
	for _, set := range sets.all {
		if set.pooling == pooling && slices.Equal(set.rules, rules) {
			return set
		}
	}
	set := &ruleSet{rules: rules, pooling: pooling, seen: rulesAsSeen(rules, pooling), numbers: map[*policy.Service]uint64{pool: poolService}}
	numbers := newNumbering(serviceField)
	var paths []string
	for _, rule := range rules {
		if set.numbers[rule.Service] == 0 {
			set.numbers[rule.Service] = numbers.next(rule.Service.Path)
			paths = append(paths, rule.Service.Path)
		}
	}
	isListed := map[*policy.Service]bool{}
	for _, rule := range set.seen {
		if !isListed[rule.Service] && !orders.NamesWorkload(rule) {
			isListed[rule.Service] = true
			set.services = append(set.services, rule.Service)
		}
	}
	// With the pooling in its name, a set keeps its number while hosts come to other sets of the same rules, and leave them.
	name := strings.Join(paths, " ") + strings.Repeat(lane.Unattributed, int(pooling))
	set.number = sets.numbers.next(name)
	sets.all = append(sets.all, set)
	return set
}
