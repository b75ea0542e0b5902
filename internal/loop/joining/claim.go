package joining

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// These bound what agents can put into etcd.
const (
	mostHosts     = 1 << 16
	mostAddresses = 256 // of one host
)

// Claim is what an agent says of its host.
type Claim struct {
	Name, Rack string
	Rate       units.Rate   // 0 if the agent cannot tell
	Addresses  []netip.Addr // sorted, and each just once
	// Machine tells apart two machines that claim one name. Link changes whenever the host may have been plugged into another port.
	Machine, Link string
	// Certificate is nil on a connection with no TLS. Otherwise it has proved the Name.
	Certificate *Certificate
}

// Certificate holds the racks and the addresses for which a host's certificate is good. An empty list allows any.
type Certificate struct {
	Racks     []string
	Addresses []netip.Addr
}

// Verdict is the answer to a Claim that is not refused.
type Verdict struct {
	// Record is what should be stored, but for its times. It is nil if a topology lists the host.
	Record *Record
	// AskSwitch is the switch that should look for the host's port, if any should. The Record has
	// the port that it had, or none. Call Site.SetPort with what the switch finds.
	AskSwitch *topology.Switch
	// Denied tells which addresses the host does not get, beyond those of Site.Withheld.
	Denied []string
}

// Judge decides what becomes of a Claim. isPresent tells whether a joined host's agent runs, or may be just about to come back.
func (s *Site) Judge(c Claim, isPresent func(host string) bool) (Verdict, error) {
	if listed := s.stated.Host(c.Name); listed != nil {
		return Verdict{}, checkListed(c, listed)
	}
	if err := s.checkName(c, isPresent); err != nil {
		return Verdict{}, err
	}
	rack, err := s.openRack(c.Name, c.Rack)
	if err != nil {
		return Verdict{}, err
	}
	if cert := c.Certificate; cert != nil && len(cert.Racks) > 0 && !slices.Contains(cert.Racks, c.Rack) {
		return Verdict{}, fmt.Errorf("its certificate is for rack %s, not %s", strict.Abridge(cert.Racks), c.Rack)
	}
	v := Verdict{Record: &Record{Name: c.Name, Rack: c.Rack, Machine: c.Machine}}
	old := s.Records[c.Name]
	if old.Machine != c.Machine || old.Rack != c.Rack {
		old = Record{}
	}
	if err := s.takeRate(c, old, v.Record); err != nil {
		return Verdict{}, err
	}
	// A host that is in force may be without an address for a while. For any other, that means a wrong --rack.
	isInForce := old.Name != "" && s.LeftOut[c.Name] == nil
	if err := s.takeAddresses(c, rack, &v); err != nil && !isInForce {
		return Verdict{}, err
	}
	if isInForce {
		s.reclaimAddresses(old, &v, isPresent)
	}
	if rack.Switch != nil && old.SwitchPort.DPID == rack.Switch.DPID {
		v.Record.SwitchPort = old.SwitchPort
	}
	if at := v.Record.SwitchPort; rack.Switch != nil && (at.Port == 0 || at.Link != c.Link || !isInForce) {
		v.AskSwitch = rack.Switch
	}
	return v, nil
}

// checkListed lets an agent speak for a host that a topology lists. With no certificate to prove the name, the entry must fit the host.
func checkListed(c Claim, listed *topology.Host) error {
	hasListedAddress := slices.ContainsFunc(c.Addresses, func(a netip.Addr) bool { return covers(listed.Addresses, a) })
	fits := hasListedAddress || len(listed.Addresses) == 0 && listed.Rack.Name == c.Rack
	if fits || c.Certificate != nil {
		return nil
	}
	return fmt.Errorf("a topology lists a host of that name in rack %s, and this machine has none of its addresses; "+
		"give the agent another --name, or no --rack if this is that host", listed.Rack.Name)
}

// ErrNameInUse refuses a second machine that claims a name.
var ErrNameInUse = errors.New("another machine has this name; give this agent another --name, or stop the other")

func (s *Site) checkName(c Claim, isPresent func(host string) bool) error {
	if _, err := strict.Name(c.Name); err != nil {
		return err
	}
	old, isKnown := s.Records[c.Name]
	switch {
	case !isKnown && len(s.Records) >= mostHosts:
		return fmt.Errorf("%d hosts have joined, which is the limit; remove some", mostHosts)
	case isKnown && old.Machine != c.Machine && s.LeftOut[c.Name] == nil && isPresent(c.Name):
		return ErrNameInUse
	}
	return nil
}

// takeRate fills in the rates of a Record. A host whose link is down tells no speed, and keeps the last.
func (s *Site) takeRate(c Claim, old Record, r *Record) error {
	r.Rate = c.Rate
	if !isLineRate(r.Rate) {
		r.Rate = old.Rate
	}
	if r.Rate == 0 {
		return errors.New("its interface reports no link speed; give the agent --rate")
	}
	if h := s.Policy.Topology.Host(old.Name); h != nil && h.Rate != r.Rate {
		r.FormerRate = h.Rate
	}
	return nil
}

// takeAddresses fills in the addresses of a Verdict, and returns an error if the host can have none.
// It ignores those outside the rack's subnets: most hosts have some, such as those of a bridge for containers.
func (s *Site) takeAddresses(c Claim, rack *topology.Rack, v *Verdict) error {
	var listed []string
	for _, a := range c.Addresses {
		if !inSubnets(rack, a) {
			continue
		}
		if cert := c.Certificate; cert != nil && len(cert.Addresses) > 0 && !slices.Contains(cert.Addresses, a) {
			v.Denied = append(v.Denied, fmt.Sprintf("its certificate is not good for %v", a))
			continue
		}
		if len(v.Record.Addresses) == mostAddresses {
			v.Denied = append(v.Denied, fmt.Sprintf("a host can join with %d addresses, so those from %v on are left out", mostAddresses, a))
			break
		}
		v.Record.Addresses = append(v.Record.Addresses, AddressClaim{Address: a})
		if s.isListed(a) {
			listed = append(listed, listedElsewhere(a))
		}
	}
	if len(v.Record.Addresses) > len(listed) {
		return nil
	}
	if len(v.Denied) == 0 && len(listed) == 0 {
		v.Denied = []string{noAddressIn(rack).Error()}
	}
	return errors.New(strings.Join(slices.Concat(v.Denied, listed), "; "))
}

// reclaimAddresses looks at the addresses that a host has had all along, but has lost to a later claim. It takes
// them back from a host that is gone, since that one can no longer give them up.
func (s *Site) reclaimAddresses(old Record, v *Verdict, isPresent func(host string) bool) {
	for _, h := range v.Record.Addresses {
		rival := s.holders[h.Address]
		switch {
		case rival == "" || rival == old.Name || !old.has(h.Address):
		case isPresent(rival):
			v.Denied = append(v.Denied, fmt.Sprintf("host %s has claimed %v later", rival, h.Address))
		default:
			v.Record.renews = append(v.Record.renews, h.Address)
		}
	}
}

func (r Record) has(a netip.Addr) bool {
	return slices.ContainsFunc(r.Addresses, func(h AddressClaim) bool { return h.Address == a })
}

// SetPort puts into a Record the port at which its rack's switch has found the host, unless that port is taken.
func (s *Site) SetPort(r *Record, at SwitchPort, isPresent func(host string) bool) error {
	if err := checkPort(s.stated.Rack(r.Rack), at.Port); err != nil {
		return err
	}
	rack := s.Policy.Topology.Rack(r.Rack)
	for _, h := range rack.Hosts {
		if h.Port == at.Port && h.Name != r.Name && isPresent(h.Name) {
			return fmt.Errorf("it is at port %s:%d, where host %s is; a switch tells hosts apart by their ports", rack.Switch.Name, at.Port, h.Name)
		}
	}
	r.SwitchPort = at
	return nil
}
