package wiring

import (
	"fmt"
	"net/netip"

	"github.com/parley-sdn/parley/topology"
)

// addHost links a host to a port. One veth pair leaves the host, a shaped one reaches the port, and tc redirects between them.
func (p *Plan) addHost(h *topology.Host, port string) {
	near, far := p.newName("w"), p.newName("w")
	p.ip("link add name %s type veth peer name %s netns %s", near, HostInterface, p.namespace(h.Name))
	p.ip("link set dev %s up", near)
	p.addCable(far, port, h.Rates())
	for _, pair := range [][2]string{{near, far}, {far, near}} {
		p.tc("qdisc add dev %s clsact", pair[0])
		p.tc("filter add dev %s ingress u32 match u32 0 0 action mirred egress redirect dev %s", pair[0], pair[1])
	}
	p.Hosts[h.Name] = hostCommands(h)
}

// Addresses returns one address for each of a host's prefixes.
func Addresses(h *topology.Host) []netip.Addr {
	addresses := make([]netip.Addr, len(h.Addresses))
	for i, prefix := range h.Addresses {
		addresses[i] = prefix.Addr()
		if !prefix.IsSingleIP() {
			addresses[i] = prefix.Addr().Next()
		}
	}
	return addresses
}

// hostCommands puts every address on the link, so that the lab needs no router.
func hostCommands(h *topology.Host) []string {
	commands := []string{"link set dev lo up", "link set dev " + HostInterface + " up", "route add default dev " + HostInterface}
	hasIPv6 := false
	for i, address := range Addresses(h) {
		flags := ""
		if prefix := h.Addresses[i]; !prefix.IsSingleIP() {
			commands = append(commands, fmt.Sprintf("route replace local %s dev lo", prefix))
		}
		if address.Is6() {
			hasIPv6 = true
			flags = " nodad"
		}
		commands = append(commands, fmt.Sprintf("address replace %s dev %s%s", address, HostInterface, flags))
	}
	if hasIPv6 {
		commands = append(commands, "route add ::/0 dev "+HostInterface)
	}
	return commands
}
