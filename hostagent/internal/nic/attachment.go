package nic

import (
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Attachment is how a host is on the network through one device.
type Attachment struct {
	MAC        net.HardwareAddr // empty if the device has none
	HasCarrier bool
	// Addresses are all that the host can use beyond its links, on any device. Those of this device come first.
	Addresses []netip.Addr
}

// Attachment returns the host's Attachment through the named device.
func (h *Host) Attachment(name string) (Attachment, error) {
	link, err := h.nl.LinkByName(name)
	if err != nil {
		return Attachment{}, fmt.Errorf("interface %s: %w", name, err)
	}
	all, err := RetryDump(func() ([]netlink.Addr, error) { return h.nl.AddrList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return Attachment{}, fmt.Errorf("list the addresses: %w", err)
	}
	var own, others []netip.Addr
	for _, a := range all {
		address, _ := netip.AddrFromSlice(a.IP)
		address = address.Unmap()
		switch {
		case !address.IsGlobalUnicast() || a.Flags&unix.IFA_F_DADFAILED != 0:
		case a.LinkIndex == link.Attrs().Index:
			own = append(own, address)
		default:
			others = append(others, address)
		}
	}
	attrs := link.Attrs()
	return Attachment{MAC: attrs.HardwareAddr, HasCarrier: attrs.RawFlags&unix.IFF_LOWER_UP != 0, Addresses: append(own, others...)}, nil
}
