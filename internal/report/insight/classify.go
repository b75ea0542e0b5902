package insight

import (
	"fmt"
	"slices"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/loop/packet"
	"github.com/parley-sdn/parley/internal/loop/workload"
	"github.com/parley-sdn/parley/internal/report/endpoint"
	"github.com/parley-sdn/parley/policy"
)

// Classify tells which endpoints a packet is charged to.
func (s *Site) Classify(f packet.Flow) api.Charges {
	result := api.Charges{Charges: []api.Charge{}}
	note := func(format string, args ...any) { result.Notes = append(result.Notes, fmt.Sprintf(format, args...)) }
	sender, receiver := f.Ends[policy.TX].Host, f.Ends[policy.RX].Host
	if sender != nil && sender == receiver {
		note("Both addresses are on %s, so the packet does not pass its interface.", sender.Name)
		return result
	}
	inRack := sender != nil && receiver != nil && sender.Rack == receiver.Rack
	// Rules take the source to be the host's own side, so the receiver matches the packet reversed.
	packets := [...]packet.Packet{policy.TX: f.Packet, policy.RX: f.Reversed()}
	for _, dir := range directions {
		end, address := f.Ends[dir], packets[dir].Source
		switch {
		case end.Host == nil && s.Policy.Topology.Alone && sender != receiver: // one end is always elsewhere
		case end.Host == nil:
			note("No host in the topology has the address %v, so no %v endpoint is known.", address, dir)
			if address.IsPrivate() {
				note("If it is behind a host's NAT or in its tunnel, add \"%s host NAME\".", [...]string{policy.TX: "from", policy.RX: "to"}[dir])
			}
		default:
			result.Charges = append(result.Charges, s.charge(end, packets[dir], dir, inRack))
		}
		if end.IsGuest && sender != nil && receiver != nil {
			note("The other end is taken to see the address %v, as in a tunnel. Behind NAT it sees one of %s instead.", address, end.Host.Name)
		}
	}
	return result
}

// charge classifies a packet at one of its ends.
func (s *Site) charge(end packet.End, p packet.Packet, dir policy.Direction, inRack bool) api.Charge {
	rule, candidates := firstRule(s.Policy.OnHost(end.Host).Rules, p, end.Owner)
	ceiling := s.Policy.Ceiling(end.Host, rule.Service, dir, inRack)
	c := api.Charge{
		Host: end.Host.Name, Service: rule.Service.Path, Direction: dir.String(), Ceiling: endpoint.Finite(ceiling),
		Rules: toRules(rule.Sources()), Candidates: toRules(openRules(candidates, rule.Service, end.Owner)),
	}
	for _, scope := range s.scopesInForce() {
		if scope == policy.Machine || !inRack {
			c.Scopes = append(c.Scopes, scope.String())
		}
	}
	return c
}

// firstRule returns the first rule that is sure to take a packet, and those before it that may, for all that is known of its owner.
func firstRule(rules []policy.Rule, p packet.Packet, owner workload.Conditions) (sure policy.Rule, candidates []policy.Rule) {
	for _, r := range rules {
		headers := r.Match
		headers.Workload = workload.Conditions{}
		switch {
		case !p.Matches(headers) || owner.RulesOut(r.Workload):
		case owner.Implies(r.Workload):
			return r, candidates
		default:
			candidates = append(candidates, r)
		}
	}
	panic("the last rule matches everything")
}

// openRules returns the stated rules on which it depends whether a candidate takes a packet from a service, each once.
func openRules(candidates []policy.Rule, from *policy.Service, owner workload.Conditions) (open []policy.StatedRule) {
	isListed := map[*policy.Match]bool{} // a stated rule is known by the address of its first Match
	isSettled := func(m policy.Match) bool { return owner.Implies(m.Workload) }
	for _, candidate := range candidates {
		if candidate.Service == from {
			continue
		}
		for _, r := range candidate.Sources() {
			if !isListed[&r.Matches[0]] && !slices.ContainsFunc(r.Matches, isSettled) {
				open = append(open, r)
			}
			isListed[&r.Matches[0]] = true
		}
	}
	return open
}

func toRules(stated []policy.StatedRule) (rules []api.Rule) {
	for _, r := range stated {
		rules = append(rules, api.Rule{Service: r.Service.Path, Text: r.Text, StatedAt: r.At.String()})
	}
	return rules
}
