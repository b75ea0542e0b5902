// Package classifier loads the eBPF program that puts each outgoing packet into
// its HTB class. A program's rules never change: new rules make a new program,
// which replaces the old one in a single step.
package classifier

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"

	"github.com/parley-sdn/parley/policy"
)

//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -target bpfel,bpfeb bpf classifier.c

// Rule sends the packets that it matches to a class. Class 0 drops them.
type Rule struct {
	policy.Match
	CrossRack, InRack uint32
}

// Config is what a program classifies by.
type Config struct {
	Rules []Rule         // the last must match everything
	Rack  []netip.Prefix // the peers that are in the rack
	// Control is the class that privileged sockets may pick for themselves.
	// Neighbor takes ARP and neighbor discovery.
	Control, Neighbor uint32
}

// Load returns a program for cls_bpf in direct-action mode.
func Load(c Config) (*ebpf.Program, error) {
	_ = rlimit.RemoveMemlock() // only old kernels need it, and they fail below with a hint
	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	var s bpfSpecs
	if err := spec.Assign(&s); err != nil {
		return nil, err
	}
	t := compile(c)
	fill(s.Addresses, t.addresses)
	fill(s.Peers, t.peers)
	fill(s.Fields, indexed([]*bpfFieldRows{&t.fields}))
	fill(s.Rows, indexed(t.rows))
	s.Rows.ValueSize = uint32(8 * t.words)
	classes := make([]bpfClasses, len(c.Rules))
	for i, r := range c.Rules {
		classes[i] = bpfClasses{CrossRack: r.CrossRack, InRack: r.InRack}
	}
	fill(s.RuleClasses, indexed(classes))

	var programs bpfPrograms
	err = errors.Join(
		s.RowWords.Set(uint32(t.words)), s.LastRule.Set(uint32(len(c.Rules)-1)),
		s.ControlClass.Set(c.Control), s.NeighborClass.Set(c.Neighbor))
	if err == nil {
		err = spec.LoadAndAssign(&programs, nil)
	}
	if err != nil {
		return nil, fmt.Errorf("load the eBPF classifier, which needs Linux 5.10 or later, and root or CAP_BPF and CAP_NET_ADMIN: %w", err)
	}
	return programs.ParleyEgress, nil
}

func fill[K comparable, V any](m *ebpf.MapSpec, contents map[K]V) {
	m.MaxEntries = uint32(len(contents))
	for key, value := range contents {
		m.Contents = append(m.Contents, ebpf.MapKV{Key: key, Value: value})
	}
}

func indexed[V any](values []V) map[uint32]V {
	m := make(map[uint32]V, len(values))
	for i, v := range values {
		m[uint32(i)] = v
	}
	return m
}
