package nic

import (
	"fmt"
	"math"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"

	"github.com/parley-sdn/parley/units"
)

// Speed returns the link speed of the named device, or 0 if it reports none. Virtio and other
// virtual NICs never do, and a real one does not while its link is down.
func (h *Host) Speed(name string) (units.Rate, error) {
	link, err := h.nl.LinkByName(name)
	if err != nil {
		return 0, fmt.Errorf("interface %s: %w", name, err)
	}
	switch link.Type() {
	case "bond":
		state, err := h.State(name)
		if speed := state.Bond.FullSpeed(); speed > 0 || err != nil {
			return speed, err
		}
	case "tuntap": // it reports 10 Mbit/s on some kernels, whatever it can carry
		return 0, nil
	}
	return reportedSpeed(name), nil
}

// FullSpeed returns what the bond carries with all the members that tell their speeds, active or not.
func (b Bond) FullSpeed() (speed units.Rate) {
	for _, m := range b.Members {
		if b.AddsUp {
			speed += m.Speed
		} else {
			speed = max(speed, m.Speed)
		}
	}
	return speed
}

// speedOf returns 0 for a virtual device: every veth reports 10 Gbit/s.
func speedOf(link netlink.Link) units.Rate {
	if link.Type() != "device" {
		return 0
	}
	return reportedSpeed(link.Attrs().Name)
}

// reportedSpeed returns what ethtool shows, or 0.
func reportedSpeed(name string) units.Rate {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return 0
	}
	defer tool.Close()
	const unknown = math.MaxUint32
	megabits, err := tool.CmdGet(new(ethtool.EthtoolCmd), name)
	if err != nil || megabits == unknown {
		return 0
	}
	return units.Rate(megabits) * units.Mbit
}
