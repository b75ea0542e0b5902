package nic

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/parley-sdn/parley/units"
)

// machine has each kind of stack once.
var machine = Links{
	{Index: 1, Name: "eth0", Kind: "device", Master: 3, IsMember: true},
	{Index: 2, Name: "eth1", Kind: "device", Master: 3, IsMember: true},
	{Index: 3, Name: "bond0", Kind: "bond"},
	{Index: 4, Name: "bond0.7", Kind: "vlan", Lower: 3, Master: 5},
	{Index: 5, Name: "br0", Kind: "bridge"},
	{Index: 6, Name: "tap0", Kind: "tuntap", Master: 5},
	{Index: 7, Name: "docker0", Kind: "bridge"},
	{Index: 8, Name: "veth1", Kind: "veth", Master: 7},
	{Index: 9, Name: "eth2", Kind: "device", Master: 11},
	{Index: 10, Name: "eth3", Kind: "device", Master: 11},
	{Index: 11, Name: "br1", Kind: "bridge"},
	{Index: 12, Name: "ovs-system", Kind: "openvswitch"},
	{Index: 13, Name: "br-ex", Kind: "openvswitch"},
	{Index: 14, Name: "eth4", Kind: "device", Master: 12},
	{Index: 15, Name: "bond0.8", Kind: "vlan", Lower: 3},
	{Index: 16, Name: "container0", Kind: "macvlan"},
	{Index: 17, Name: "empty0", Kind: "bridge"},
}

func outcome(c Choice, err error) string {
	if err != nil {
		return err.Error()
	}
	return strings.Join(append(c.Passed, c.Name), " > ")
}

func TestTheRightDevice(t *testing.T) {
	for name, want := range map[string]string{
		"bond0":      "bond0",
		"eth1":       "eth1 > bond0",
		"bond0.8":    "bond0.8 > bond0",
		"br0":        "br0 > bond0.7 > bond0",
		"br-ex":      "br-ex > eth4",
		"eth2":       "eth2",
		"container0": "container0",
	} {
		if got := outcome(machine.Choose(name)); got != want {
			t.Errorf("%s: %s, want %s", name, got, want)
		}
	}
}

func TestARefusalNamesTheDevices(t *testing.T) {
	for name, want := range map[string]string{"docker0": "(it has veth1)", "br1": "(it has eth2, eth3)", "empty0": "(it has none)", "eth9": "no interface"} {
		if _, err := machine.Choose(name); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), name) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestTheDefaultRoute(t *testing.T) {
	for want, nextHops := range map[string][]int{"bond0.8 > bond0": {15, 5}, "no default route": nil, "leaves by eth2 and eth3": {9, 10}} {
		if got := outcome(machine.ChooseDefault(nextHops)); !strings.Contains(got, want) {
			t.Errorf("%v: %s, want %s", nextHops, got, want)
		}
	}
}

func TestWhatABondCarries(t *testing.T) {
	const speed = 10 * units.Gbit
	up, down, virtual := Member{"up", true, speed}, Member{"down", false, 0}, Member{"virtual", true, 0}
	for name, tc := range map[string]struct {
		bond   Bond
		stated units.Rate
		share  float64
		cause  string
	}{
		"no bond":                {Bond{}, speed, 1, ""},
		"whole":                  {Bond{"b", true, []Member{up, up}}, 2 * speed, 1, ""},
		"a member is down":       {Bond{"b", true, []Member{up, down}}, 2 * speed, 0.5, "b carries 10Gbit of its 20Gbit without down"},
		"a member was taken out": {Bond{"b", true, []Member{up}}, 2 * speed, 0.5, "b carries 10Gbit of its 20Gbit at the speed of up"},
		"one is enough":          {Bond{"b", true, []Member{up, down}}, speed / 2, 1, ""},
		"speeds are unknown":     {Bond{"b", true, []Member{virtual, down}}, 20 * units.Mbit, 0.5, "b carries 10Mbit of its 20Mbit without down"},
		"a failover":             {Bond{"b", false, []Member{down, virtual}}, speed, 1, ""},
		"to a slower member":     {Bond{"b", false, []Member{down, {"slow", true, units.Gbit}}}, speed, 0.1, "b carries 1Gbit of its 10Gbit without down"},
		"all are down":           {Bond{"b", true, []Member{down, down}}, speed, 1, ""},
	} {
		if share, cause := tc.bond.Share(tc.stated); share != tc.share || cause != tc.cause {
			t.Errorf("%s: %v, %q", name, share, cause)
		}
	}
}

func TestTheRouteOfFeedback(t *testing.T) {
	address := netip.MustParseAddr
	const bridge, vlan, docker, otherNIC, loopback = 5, 15, 7, 14, 99
	book := &addressBook{
		listed: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("fd00::/8")},
		stack:  machine.stackOn("bond0"),
		addresses: []localAddress{
			{address("192.168.0.1"), otherNIC}, {address("10.8.0.1"), docker}, {address("10.9.9.9"), loopback},
			{address("10.0.0.1"), bridge}, {address("10.1.0.1"), vlan}, {address("fd00::1"), vlan},
		},
	}
	for name, tc := range map[string]struct {
		addressed     string
		kernelsDevice int
		want          Route
	}{
		"the kernel is right":       {"10.0.0.1", bridge, Route{address("10.0.0.1"), 0}},
		"another VLAN of the NIC":   {"10.0.0.1", vlan, Route{address("10.0.0.1"), 0}},
		"another NIC":               {"10.1.0.1", otherNIC, Route{address("10.1.0.1"), vlan}},
		"no route":                  {"10.1.0.1", 0, Route{address("10.1.0.1"), vlan}},
		"an address on loopback":    {"10.9.9.9", otherNIC, Route{address("10.9.9.9"), bridge}},
		"a guest's address":         {"10.8.0.9", otherNIC, Route{address("10.0.0.1"), bridge}},
		"a guest's address in IPv6": {"fd00::9", otherNIC, Route{address("fd00::1"), vlan}},
	} {
		addressed := address(tc.addressed)
		if got := book.route(addressed.Next(), addressed, func(_, _ netip.Addr) int { return tc.kernelsDevice }); got != tc.want {
			t.Errorf("%s: %v, want %v", name, got, tc.want)
		}
	}
}

func TestAListedAddressOnAnotherNIC(t *testing.T) {
	const bridge, docker, ovsPort = 5, 7, 13
	book := &addressBook{stack: machine.stackOn("bond0")}
	for address, device := range map[string]int{"10.0.0.1": bridge, "10.8.0.1": docker, "10.1.0.1": ovsPort} {
		book.addresses = append(book.addresses, localAddress{netip.MustParseAddr(address), device})
		book.listed = append(book.listed, netip.MustParsePrefix(address+"/32"))
	}
	book.addresses = append(book.addresses, localAddress{netip.MustParseAddr("192.168.0.1"), 9})
	if got := machine.strays(book); len(got) != 1 || got[0] != (Stray{netip.MustParseAddr("10.1.0.1"), "eth4"}) {
		t.Errorf("%v", got)
	}
}
