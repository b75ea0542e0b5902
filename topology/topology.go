// Package topology reads and merges topology documents: the switches, links,
// racks and hosts whose capacity Parley shares out.
//
// A site may be spread over several documents, which can name each other's switches. Load
// refuses a name, datapath id, port or address that is used twice, and a site-wide setting
// on which two documents disagree. The rates are those that the documents state:
// this package does not know which links are up.
package topology

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/parley-sdn/parley/units"
)

// Topology is the merge of all topology documents. It is read-only.
type Topology struct {
	// ObserveOnly means that traffic is counted and shares are computed, and nothing is enforced.
	ObserveOnly bool
	Forwarding  Forwarding
	FabricRate  units.Rate // Unlimited if not stated
	Switches    []*Switch
	Links       []*Link
	Racks       []*Rack
	Tuning      Tuning
	// Alone means that this is what Only makes of a site, for a host with no controller.
	Alone bool

	peakLoad float64 // of a rack that states none
	hosts    map[string]*Host
	racks    map[string]*Rack
}

// Host returns the host of that name, or nil.
func (t *Topology) Host(name string) *Host { return t.hosts[name] }

// HostNames returns the names of all hosts, sorted.
func (t *Topology) HostNames() []string { return slices.Sorted(maps.Keys(t.hosts)) }

// Rack returns the rack of that name, or nil.
func (t *Topology) Rack(name string) *Rack { return t.racks[name] }

// Forwarding says who forwards a packet once Parley has counted and metered it.
// The zero value is "ecmp": Parley does.
type Forwarding struct {
	Normal bool  // the switch does, through OFPP_NORMAL
	Table  uint8 // if not 0, another controller's pipeline does, from this table
}

// Switch is an OpenFlow switch.
type Switch struct {
	Name string
	DPID uint64
	Rack *Rack // nil for a spine
}

// Port is one end of a link.
type Port struct {
	Switch *Switch
	Number uint32
}

// String returns "switch:port".
func (p Port) String() string { return fmt.Sprintf("%s:%d", p.Switch.Name, p.Number) }

// Link joins two switches, at the same rate in both directions.
type Link struct {
	From, To Port
	Rate     units.Rate // Unlimited if not stated: the port's speed then counts
}

// End returns the link's port on s, which must be one of its two switches.
func (l *Link) End(s *Switch) Port {
	if l.From.Switch == s {
		return l.From
	}
	return l.To
}

// FarEnd returns the link's port that is not on s.
func (l *Link) FarEnd(s *Switch) Port {
	if l.From.Switch == s {
		return l.To
	}
	return l.From
}

// Rack is a set of hosts that share their way to the fabric.
type Rack struct {
	Name     string
	Switch   *Switch    // nil if the agents alone count and enforce
	Uplinks  []*Link    // the links of Switch
	Rate     units.Rate // the lower of its Rates; Unlimited if not stated
	PeakLoad float64    // the fraction of its uplinks that is handed out
	Hosts    []*Host
	// Subnets let agents join the rack by themselves, with addresses from them. Other racks may list the same ones.
	Subnets []netip.Prefix

	ownSubnets     []netip.Prefix // those that no other rack lists
	statedPeakLoad float64        // before a latency objective has lowered PeakLoad
	asymmetric     units.Duplex   // zero if Rate holds for both directions
}

// Host is a machine with one shaped interface.
type Host struct {
	Name      string
	Rack      *Rack
	Port      uint32         // on the rack's switch; 0 if there is none
	Rate      units.Rate     // the lower of its Rates
	PeakLoad  float64        // the fraction of its Rates that is handed out
	Addresses []netip.Prefix // its own, and those of its VMs or containers
	Gateway   bool           // Parley's own forwarding sends it what is for no host of the site
	Joined    bool           // no document lists it; its agent has joined the rack

	asymmetric units.Duplex // zero if Rate holds for both directions
}
