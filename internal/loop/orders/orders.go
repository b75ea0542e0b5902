// Package orders holds what passes between the controller and the switch agent.
package orders

import (
	"net/netip"
	"time"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/route"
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
	// UnmanagedSenders are the addresses of the site's hosts that heed no feedback.
	UnmanagedSenders []netip.Prefix
	// Limits are set from live demand. Those of rx lanes are this switch's part.
	Limits map[lane.ID]units.Rate
	// ControlPort is the TCP port to which agents connect, or 0.
	ControlPort uint16
	// Epoch is the generation with which to become the switch's master, or 0 to ask for no role.
	Epoch uint64
	// Learning leaves what an earlier controller has programmed as it is, and only reads.
	Learning bool
}

// Reading is the state of a connected switch. It is read-only.
type Reading struct {
	At    time.Time // when Usage was measured
	Usage lane.List
	// Ports holds what each port can carry: 0 if it is down, Unlimited if its speed is unknown.
	Ports map[uint32]units.Rate
	// Loads holds what the ports of a rack's switch send and receive, by policy.Direction.
	Loads    map[uint32][2]units.Rate
	LoadsAt  time.Time
	Warnings []string
	// Counted means that Usage covers an interval, and Programmed that the switch has had a Plan.
	Counted, Programmed bool
	// Limits holds the tx limits that were found in force while Learning.
	Limits map[lane.ID]units.Rate
	// Outranked is the generation of a later master, if there is one.
	Outranked *uint64
}
