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
	sender, receiver := s.hostWith(p.Source), s.hostWith(p.Destination)
	if sender != nil && sender == receiver {
		result.Notes = []string{fmt.Sprintf("Both addresses are on %s, so the packet does not pass its interface.", sender.Name)}
		return result
	}
	inRack := sender != nil && receiver != nil && sender.Rack == receiver.Rack
	hosts := [...]*topology.Host{policy.TX: sender, policy.RX: receiver}
	// Rules take the source to be the host's own side, so the receiver matches the packet reversed.
	packets := [...]packet.Packet{policy.TX: p, policy.RX: p.Reversed()}
	for _, dir := range directions {
		if hosts[dir] == nil && s.Policy.Topology.Alone && sender != receiver {
			continue // one end is always elsewhere
		}
		if hosts[dir] == nil {
			result.Notes = append(result.Notes, fmt.Sprintf("No host in the topology has the address %v, so no %v endpoint is known.", packets[dir].Source, dir))
			continue
		}
		result.Charges = append(result.Charges, s.charge(hosts[dir], packets[dir], dir, inRack))
	}
	return result
}

// charge classifies a packet at one of its ends.
func (s *Site) charge(h *topology.Host, p packet.Packet, dir policy.Direction, inRack bool) api.Charge {
	rules := s.Policy.OnHost(h).Rules
	first := slices.IndexFunc(rules, func(r policy.Rule) bool { return p.Matches(r.Match) }) // The last rule matches everything.
	service := rules[first].Service
	ceiling := s.Policy.Ceiling(h, service, dir, inRack)
	c := api.Charge{Host: h.Name, Service: service.Path, Direction: dir.String(), Ceiling: endpoint.Finite(ceiling)}
	for _, scope := range s.scopesInForce() {
		if scope == policy.Machine || !inRack {
			c.Scopes = append(c.Scopes, scope.String())
		}
	}
	return c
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
