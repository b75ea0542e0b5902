package nic

import (
	"fmt"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/internal/loop/lane"
)

// State is what a device is like now.
type State struct {
	Index, Master    int
	HasXDP           bool
	IsUp, IsLoopback bool
	Bond             Bond
	// counters holds those of the device. For a bond, it holds those of the members
	// that carry its traffic: the others also count the broadcasts that the bond drops.
	counters map[string]Traffic
}

// Traffic is what a device has counted.
type Traffic struct{ Sent, Received Count }

// Count is the traffic of one direction.
type Count struct{ Bytes, Packets uint64 }

func (c *Count) addGrowth(before, after Count) {
	c.Bytes += lane.Growth(before.Bytes, after.Bytes)
	c.Packets += lane.Growth(before.Packets, after.Packets)
}

// Since returns the traffic since an earlier State of the device.
func (s State) Since(earlier State) (sum Traffic) {
	for name, after := range s.counters {
		if before, known := earlier.counters[name]; known {
			sum.Sent.addGrowth(before.Sent, after.Sent)
			sum.Received.addGrowth(before.Received, after.Received)
		}
	}
	return sum
}

// State reads that of the named device.
func (h *Host) State(name string) (State, error) {
	link, err := h.nl.LinkByName(name)
	if err != nil {
		return State{}, fmt.Errorf("interface %s: %w", name, err)
	}
	attrs := link.Attrs()
	s := State{Index: attrs.Index, Master: attrs.MasterIndex, HasXDP: attrs.Xdp != nil && attrs.Xdp.Attached, counters: map[string]Traffic{}}
	s.IsUp = attrs.RawFlags&unix.IFF_LOWER_UP != 0
	s.IsLoopback = attrs.RawFlags&unix.IFF_LOOPBACK != 0
	bond, isBond := link.(*netlink.Bond)
	if !isBond {
		s.counters[name] = trafficOf(attrs)
		return s, nil
	}

	members, err := RetryDump(func() ([]netlink.Link, error) { return membersOf(attrs.Index) })
	if err != nil {
		return State{}, fmt.Errorf("list the members of %s: %w", name, err)
	}
	s.Bond = Bond{Name: name, AddsUp: bond.Mode != netlink.BOND_MODE_ACTIVE_BACKUP && bond.Mode != netlink.BOND_MODE_BROADCAST}
	for _, member := range members {
		m := Member{Name: member.Attrs().Name, IsActive: isActive(member.Attrs()), Speed: speedOf(member)}
		s.Bond.Members = append(s.Bond.Members, m)
		if m.IsActive && (s.Bond.AddsUp || len(s.counters) == 0) {
			s.counters[m.Name] = trafficOf(member.Attrs())
		}
	}
	return s, nil
}

func trafficOf(attrs *netlink.LinkAttrs) Traffic {
	s := attrs.Statistics
	if s == nil {
		return Traffic{}
	}
	return Traffic{Sent: Count{s.TxBytes, s.TxPackets}, Received: Count{s.RxBytes, s.RxPackets}}
}

// membersOf has the kernel pick the members of a bond, since a host of containers has thousands of devices.
func membersOf(bond int) (members []netlink.Link, err error) {
	request := nl.NewNetlinkRequest(unix.RTM_GETLINK, unix.NLM_F_DUMP)
	request.AddData(nl.NewIfInfomsg(unix.AF_UNSPEC))
	request.AddData(nl.NewRtAttr(unix.IFLA_MASTER, nl.Uint32Attr(uint32(bond))))
	messages, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWLINK)
	if err != nil {
		return nil, err
	}
	for _, message := range messages {
		member, err := netlink.LinkDeserialize(nil, message)
		if err != nil {
			return nil, err
		}
		members = append(members, member)
	}
	return members, nil
}

// isActive also looks at the carrier, since a bond with no link monitor takes every member to be up.
// Under LACP, a member outside the active aggregator is in the backup state.
func isActive(attrs *netlink.LinkAttrs) bool {
	member, known := attrs.Slave.(*netlink.BondSlave)
	hasCarrier := attrs.RawFlags&unix.IFF_LOWER_UP != 0
	return known && hasCarrier && member.MiiStatus == netlink.BondLinkUp && member.State == netlink.BondStateActive
}
