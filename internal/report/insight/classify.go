package insight

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/loop/packet"
	"github.com/parley-sdn/parley/internal/report/endpoint"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
)

// Classify tells which endpoints a packet is charged to.
func (s *Site) Classify(p packet.Packet) api.Charges {
	result := api.Charges{Charges: []api.Charge{}}
	ends := [2]*topology.Host{s.hostWith(p.Source), s.hostWith(p.Destination)}
	if ends[0] != nil && ends[0] == ends[1] {
		result.Notes = []string{fmt.Sprintf("Both addresses are on %s, so the packet does not pass its interface.", ends[0].Name)}
		return result
	}
	inRack := ends[0] != nil && ends[1] != nil && ends[0].Rack == ends[1].Rack
	for dir, seen := range []packet.Packet{p, p.Reversed()} {
		h, dir := ends[dir], policy.Direction(dir)
		if h == nil {
			result.Notes = append(result.Notes, fmt.Sprintf("No host in the topology has the address %v, so no %v endpoint is known.", seen.Source, dir))
			continue
		}
		rules := s.Policy.OnHost(h).Rules
		service := rules[slices.IndexFunc(rules, func(r policy.Rule) bool { return seen.Matches(r.Match) })].Service
		c := api.Charge{Host: h.Name, Service: service.Path, Direction: dir.String(), Ceiling: endpoint.Finite(s.Policy.Ceiling(h, service, dir, inRack))}
		for _, scope := range scopes {
			if scope == policy.Machine || !inRack {
				c.Scopes = append(c.Scopes, scope.String())
			}
		}
		result.Charges = append(result.Charges, c)
	}
	return result
}

func (s *Site) hostWith(a netip.Addr) *topology.Host {
	for _, r := range s.Policy.Topology.Racks {
		for _, h := range r.Hosts {
			if slices.ContainsFunc(h.Addresses, func(p netip.Prefix) bool { return p.Contains(a) }) {
				return h
			}
		}
	}
	return nil
}
