package nic

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
)

// Connected returns the host's addresses that the named device may carry, and the subnets that
// any of its devices is directly connected to. Both are sorted.
func (h *Host) Connected(device string) (addresses, subnets []netip.Prefix, err error) {
	links, err := h.links()
	if err != nil {
		return nil, nil, err
	}
	all, err := RetryDump(func() ([]netlink.Addr, error) { return h.nl.AddrList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return nil, nil, fmt.Errorf("list the addresses: %w", err)
	}
	stack := links.stackOn(device)
	for _, a := range all {
		address, _ := netip.AddrFromSlice(a.IP)
		address = address.Unmap()
		if address.IsGlobalUnicast() && (stack[a.LinkIndex] || !links.isOnAnyNIC(a.LinkIndex)) {
			addresses = append(addresses, netip.PrefixFrom(address, address.BitLen()))
		}
		if subnet := subnetOf(a); !address.IsLoopback() && subnet.Bits() > 0 {
			subnets = append(subnets, subnet)
		}
	}
	slices.SortFunc(addresses, netip.Prefix.Compare)
	slices.SortFunc(subnets, netip.Prefix.Compare)
	return slices.Compact(addresses), slices.Compact(subnets), nil
}

// isOnAnyNIC is false for loopback and for the bridges of guests, whose traffic may leave by any NIC.
func (links Links) isOnAnyNIC(index int) bool {
	choice, err := links.chooseFrom(links.at(index))
	return err == nil && links.leadsOut(choice.Name)
}

// subnetOf returns what an address connects to. On a point-to-point link, that is its peer.
func subnetOf(a netlink.Addr) netip.Prefix {
	network := a.IPNet
	if a.Peer != nil {
		network = a.Peer
	}
	address, _ := netip.AddrFromSlice(network.IP)
	bits, _ := network.Mask.Size()
	return netip.PrefixFrom(address.Unmap(), bits).Masked()
}
