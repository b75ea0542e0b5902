package guests

import (
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
)

func TestWhichDevicesLeadToGuests(t *testing.T) {
	ether := func(name string, slave netlink.LinkSlave) netlink.LinkAttrs {
		return netlink.LinkAttrs{Name: name, EncapType: "ether", Slave: slave}
	}
	port := ether("port", nil)
	port.MasterIndex = 1
	links := []netlink.Link{
		&netlink.Bridge{LinkAttrs: ether("docker0", nil)},
		&netlink.Veth{LinkAttrs: port},
		&netlink.Veth{LinkAttrs: ether("routed", nil)},
		&netlink.Tuntap{LinkAttrs: ether("tap", nil)},
		&netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "vpn", EncapType: "none"}},
		&netlink.Veth{LinkAttrs: ether("shaped", nil)},
		&netlink.Veth{LinkAttrs: ether("member", new(netlink.BondSlave))},
		&netlink.Device{LinkAttrs: ether("second-nic", nil)},
	}
	var got []string
	for _, link := range leadingToGuests(links, "shaped") {
		got = append(got, link.Attrs().Name)
	}
	if want := []string{"docker0", "port", "routed", "tap"}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
