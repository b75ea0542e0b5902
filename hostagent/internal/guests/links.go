package guests

import (
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/hostagent/internal/datapath"
	"github.com/parley-sdn/parley/hostagent/internal/tc"
)

// leadsToGuests reports whether packets of containers or VMs may enter the host's routing through a device.
// A port of a bridge does not count: its packets enter through the bridge, or pass no NAT.
func leadsToGuests(link netlink.Link, shaped string) bool {
	attrs := link.Attrs()
	if attrs.Name == shaped || attrs.MasterIndex != 0 || attrs.EncapType != "ether" || tc.IsDetour(attrs.Name) {
		return false
	}
	switch link.Type() {
	case "bridge", "openvswitch", "veth", "tuntap", "netkit":
		return true
	}
	return false
}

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
