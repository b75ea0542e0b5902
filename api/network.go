package api

import (
	"net/netip"

	"github.com/parley-sdn/parley/units"
)

// Network is the answer to POST /v1/discover: what is plugged into what.
type Network struct {
	Switches []NetworkSwitch `json:"switches"`
	Links    []NetworkLink   `json:"links"`
	Hosts    []NetworkHost   `json:"hosts"`
}

// NetworkSwitch is a switch in a Network.
type NetworkSwitch struct {
	Name string `json:"name"`
	DPID string `json:"dpid"` // in hex, like 0x65
}

// NetworkPort is a switch's port in a Network. It is zero for a host that has no switch.
type NetworkPort struct {
	Switch string `json:"switch"`
	Port   uint32 `json:"port"`
}

// NetworkLink joins two switches in a Network.
type NetworkLink struct {
	From NetworkPort `json:"from"`
	To   NetworkPort `json:"to"`
	Rate *units.Rate `json:"rate_bps"` // nil if unknown
}

// NetworkHost is a host in a Network.
type NetworkHost struct {
	Name string `json:"name"`
	NetworkPort
	Rate      *units.Rate    `json:"rate_bps"` // nil if unknown
	Addresses []netip.Prefix `json:"addresses"`
	// RateByDirection is set if the directions differ. Rate is then the lower.
	RateByDirection *Duplex `json:"rate_by_direction,omitempty"`
}
