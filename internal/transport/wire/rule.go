package wire

import (
	"errors"
	"fmt"
	"net/netip"

	"google.golang.org/protobuf/proto"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/internal/loop/workload"
	"github.com/parley-sdn/parley/policy"
)

// FromRule encodes a rule.
func FromRule(r policy.Rule) *agentpb.Rule {
	prefix := func(p netip.Prefix) string { return string(p.AppendTo(nil)) }
	ports := func(p policy.PortRange) *agentpb.PortRange {
		if !p.IsSet() {
			return nil
		}
		return &agentpb.PortRange{First: uint32(p.First), Last: uint32(p.Last)}
	}
	code := func(c policy.Code) *uint32 {
		if !c.IsSet {
			return nil
		}
		return proto.Uint32(uint32(c.Value))
	}
	encoded := &agentpb.Rule{
		Service: r.Service.Path, Address: prefix(r.Address), Peer: prefix(r.Peer),
		LocalPort: ports(r.LocalPort), PeerPort: ports(r.PeerPort), Protocol: code(r.Protocol), Dscp: code(r.DSCP),
	}
	if r.ACK != 0 {
		encoded.Ack = new(r.ACK == policy.OnlyACKs)
	}
	if r.Outside || !r.Workload.IsEmpty() {
		encoded.HostFields = &agentpb.HostFields{Protocol: encoded.Protocol, Outside: r.Outside}
	}
	for _, c := range r.Workload.List() {
		encoded.HostFields.Workload = append(encoded.HostFields.Workload, &agentpb.Condition{Kind: string(c.Kind), Value: c.Value})
	}
	if r.ACK == policy.OnlyACKs || encoded.HostFields != nil {
		encoded.Protocol = new(uint32(reservedProtocol))
	}
	return encoded
}

const tcp = 6

// No packet has this IP protocol. A rule is sent with it if an older agent would otherwise take too much.
const reservedProtocol = 255

// ToMatch decodes what a rule matches.
func ToMatch(r *agentpb.Rule) (policy.Match, error) {
	ports := func(p *agentpb.PortRange) policy.PortRange {
		return policy.PortRange{First: uint16(p.GetFirst()), Last: uint16(p.GetLast())}
	}
	m := policy.Match{
		LocalPort: ports(r.GetLocalPort()), PeerPort: ports(r.GetPeerPort()),
		Protocol: policy.Code{Value: uint8(r.GetProtocol()), IsSet: r.Protocol != nil},
		DSCP:     policy.Code{Value: uint8(r.GetDscp()), IsSet: r.Dscp != nil},
	}
	if fields := r.GetHostFields(); fields != nil {
		m.Protocol = policy.Code{Value: uint8(fields.GetProtocol()), IsSet: fields.Protocol != nil}
		m.Outside = fields.GetOutside()
	}
	if r.GetAck() {
		m.ACK = policy.OnlyACKs
		m.Protocol.Value = tcp
	} else if r.Ack != nil {
		m.ACK = policy.NoACKs
	}
	var err error
	m.Workload, err = toConditions(r.GetHostFields().GetWorkload())
	err = errors.Join(err, m.Address.UnmarshalText([]byte(r.GetAddress())), m.Peer.UnmarshalText([]byte(r.GetPeer())))
	return m, err
}

func toConditions(encoded []*agentpb.Condition) (all workload.Conditions, err error) {
	for _, e := range encoded {
		condition, err := workload.Kind(e.GetKind()).Parse(e.GetValue())
		if err != nil {
			return all, err
		}
		both, isPossible := all.And(workload.Of(condition))
		if !isPossible {
			return all, fmt.Errorf("a rule asks for both %v and %v", all, condition)
		}
		all = both
	}
	return all, nil
}
