package topology

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/units"
)

// Machine is what a host that runs alone knows of itself.
type Machine struct {
	Name string
	Rack string // empty if it has not been told
	// Rate is what its interface can carry. If it is 0, RateProblem tells why that is unknown.
	Rate        units.Rate
	RateProblem error
	Addresses   []netip.Prefix
	Subnets     []netip.Prefix // those that it is directly connected to
}

// Only returns the site as a host sees it that runs alone: one rack with no switch and no limit,
// and that host in it. The settings of t hold, and the host's entry in t wins over what m says.
//
// The rack's Subnets hold all that is inside the site. Those are the addresses and subnets of t,
// or the host's own subnets if t has no racks.
func (t *Topology) Only(m Machine) (*Topology, error) {
	host, err := t.entryFor(m)
	if err != nil {
		return nil, err
	}
	inside := t.Prefixes()
	if len(t.Racks) == 0 {
		inside = m.Subnets
	}
	load := host.Rack.statedPeakLoad
	rack := &Rack{Name: host.Rack.Name, Rate: units.Unlimited, PeakLoad: load, statedPeakLoad: load, Hosts: []*Host{&host}, Subnets: inside}
	host.Rack = rack
	host.PeakLoad = load
	host.Port = 0
	host.Addresses = slices.Clone(host.Addresses)
	for _, own := range m.Addresses {
		if !slices.ContainsFunc(host.Addresses, own.Overlaps) {
			host.Addresses = append(host.Addresses, own)
		}
	}
	return &Topology{
		Alone: true, ObserveOnly: t.ObserveOnly, Tuning: t.Tuning, FabricRate: units.Unlimited, Racks: []*Rack{rack},
		hosts: map[string]*Host{host.Name: &host}, racks: map[string]*Rack{rack.Name: rack},
	}, nil
}

// entryFor returns a copy of the machine's entry, or makes one. A host that has no rack is in one of its own name.
func (t *Topology) entryFor(m Machine) (Host, error) {
	if listed := t.Host(m.Name); listed != nil {
		return *listed, nil
	}
	if m.Rate == 0 {
		return Host{}, fmt.Errorf("no topology states the rate of host %s, and %w", m.Name, m.RateProblem)
	}
	rack := t.Rack(m.Rack)
	if rack == nil && m.Rack != "" && len(t.Racks) > 0 {
		return Host{}, fmt.Errorf("no topology has a rack %q%s", m.Rack, strict.Suggest(m.Rack, slices.Collect(maps.Keys(t.racks))))
	}
	if rack == nil {
		rack = &Rack{Name: cmp.Or(m.Rack, m.Name), statedPeakLoad: t.peakLoad}
	}
	return Host{Name: m.Name, Rack: rack, Rate: m.Rate}, nil
}
