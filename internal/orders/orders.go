// Package orders holds what the controller decides and the switch agent carries out.
package orders

import (
	"net/netip"

	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/internal/route"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// Plan is what the controller wants of a switch.
type Plan struct {
	Policy *policy.Policy
	Switch *topology.Switch
	Routes *route.Table // nil unless Parley forwards
	// Unshaped names the hosts here and in the racks next door that have no agent to
	// rely on. Their meters are exact, and their traffic within the rack is metered too.
	Unshaped map[string]bool
	// Receivers are the hosts, in the racks next door, whose rx lanes this switch counts and meters.
	Receivers []*topology.Host
	// Strangers are the addresses of the site's hosts that heed no feedback.
	Strangers []netip.Prefix
	// Limits are set from live demand. Those of rx lanes are this switch's part.
	Limits map[lane.ID]units.Rate
	// ControlPort is the TCP port to which agents connect, or 0.
	ControlPort uint16
}
