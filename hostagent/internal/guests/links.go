package guests

import (
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/hostagent/internal/datapath"
	"github.com/parley-sdn/parley/hostagent/internal/tc"
)

// leadingToGuests picks the devices through which packets of containers or VMs may enter the host: bridges, and
// each veth or tap that is not part of the way out.
func leadingToGuests(links []netlink.Link, shaped string) (picked []netlink.Link) {
	for _, link := range links {
		attrs := link.Attrs()
		isInBond := attrs.Slave != nil && attrs.Slave.SlaveType() == "bond"
		if attrs.Name == shaped || isInBond || attrs.EncapType != "ether" || tc.IsDetour(attrs.Name) {
			continue
		}
		if isBridge(link) || slices.Contains([]string{"veth", "tuntap", "netkit"}, link.Type()) {
			picked = append(picked, link)
		}
	}
	return picked
}

func isBridge(link netlink.Link) bool { return link.Type() == "bridge" || link.Type() == "openvswitch" }

// A transport is how one kind of tunnel travels.
type transport struct {
	protocol uint8
	port     uint16
	kind     datapath.TunnelKind
}

func transportsOf(link netlink.Link) []transport {
	switch link := link.(type) {
	case *netlink.Vxlan:
		return []transport{{unix.IPPROTO_UDP, uint16(link.Port), datapath.VXLAN}}
	case *netlink.Geneve:
		return []transport{{unix.IPPROTO_UDP, link.Dport, datapath.Geneve}}
	}
	switch link.Type() {
	case "ipip":
		return []transport{{protocol: unix.IPPROTO_IPIP, kind: datapath.IPInIP}}
	case "sit", "ip6tnl":
		return []transport{{protocol: unix.IPPROTO_IPIP, kind: datapath.IPInIP}, {protocol: unix.IPPROTO_IPV6, kind: datapath.IPInIP}}
	case "gre", "gretap", "ip6gre", "ip6gretap":
		return []transport{{protocol: unix.IPPROTO_GRE, kind: datapath.GRE}}
	}
	return nil
}

// tunnelEnds returns where the tunnels among some links may end. A tunnel that states no local address uses any.
func tunnelEnds(links []netlink.Link, addresses []netlink.Addr) map[datapath.TunnelEnd]datapath.TunnelKind {
	transports := map[transport]bool{}
	for _, link := range links {
		for _, t := range transportsOf(link) {
			transports[t] = transports[t] || link.Attrs().RawFlags&unix.IFF_UP != 0
		}
	}
	ends := map[datapath.TunnelEnd]datapath.TunnelKind{}
	for t, isUp := range transports {
		for _, address := range addresses {
			if local, ok := netip.AddrFromSlice(address.IP); ok && isUp && !local.Unmap().IsLoopback() {
				ends[datapath.TunnelEnd{Local: local.Unmap(), Protocol: t.protocol, Port: t.port}] = t.kind
			}
		}
	}
	return ends
}
