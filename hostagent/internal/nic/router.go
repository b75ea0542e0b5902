package nic

import (
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Route says how to send a packet. The kernel picks what is left zero.
type Route struct {
	Source netip.Addr
	Device int // its index
}

// Router finds routes that leave by one device, from an address that the peer knows.
//
// Left alone, the kernel follows the main routing table. On a host with a second NIC,
// that often leads out of the wrong one, to where the peer's agent never sees the packet.
type Router struct {
	host   *Host
	device string
	latest atomic.Pointer[addressBook]

	// Only Route uses these.
	cachedFor *addressBook
	cache     map[[2]netip.Addr]Route
}

// mostCachedRoutes bounds the memory of a Router.
const mostCachedRoutes = 4096

// NewRouter returns a Router for the named device. It leaves all to the kernel until Refresh.
func (h *Host) NewRouter(device string) *Router {
	r := &Router{host: h, device: device, cache: map[[2]netip.Addr]Route{}}
	r.latest.Store(new(addressBook))
	return r
}

// Refresh reads the devices and their addresses anew, and has routes looked up again.
// listed are the host's prefixes in the topology. It may be called while Route runs.
func (r *Router) Refresh(listed []netip.Prefix) error {
	links, err := r.host.links()
	if err != nil {
		return err
	}
	addresses, err := RetryDump(func() ([]netlink.Addr, error) { return r.host.nl.AddrList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return fmt.Errorf("list the addresses: %w", err)
	}
	book := &addressBook{listed: listed, stack: links.stackOn(r.device)}
	for _, a := range addresses {
		address, _ := netip.AddrFromSlice(a.IP)
		if address.IsGlobalUnicast() && a.Flags&unix.IFA_F_TENTATIVE == 0 {
			book.addresses = append(book.addresses, localAddress{address.Unmap(), a.LinkIndex})
		}
	}
	book.strays = links.strays(book)
	r.latest.Store(book)
	return nil
}

// Stray is an address that the topology lists for the host, on a NIC that is not the shaped one.
type Stray struct {
	Address netip.Addr
	Device  string
}

// Strays returns those of the last Refresh, one for each such NIC.
func (r *Router) Strays() []Stray { return r.latest.Load().strays }

// strays leaves out addresses on loopback, and on the bridges and links of guests: their traffic leaves by the shaped NIC.
func (links Links) strays(b *addressBook) (strays []Stray) {
	for _, a := range b.addresses {
		if b.stack[a.device] || !slices.Contains(b.listed, netip.PrefixFrom(a.Addr, a.BitLen())) {
			continue
		}
		choice, err := links.chooseFrom(links.at(a.device))
		isKnown := slices.ContainsFunc(strays, func(s Stray) bool { return s.Device == choice.Name })
		if err == nil && !isKnown && links.leadsOut(choice.Name) {
			strays = append(strays, Stray{a.Addr, choice.Name})
		}
	}
	return strays
}

// leadsOut takes a veth for a NIC too, as it is in a container.
func (links Links) leadsOut(name string) bool {
	return name != "lo" && slices.ContainsFunc(links, func(l Link) bool {
		return l.Name == name && (l.Kind == "veth" || slices.Contains(uplinkKinds, l.Kind))
	})
}

// Route returns how to answer a peer that has sent a packet to an address. It is not safe for concurrent use.
// A lookup takes none of the kernel's locks on the configuration, so it does not wait for other tools.
func (r *Router) Route(peer, addressed netip.Addr) Route {
	book := r.latest.Load()
	if book != r.cachedFor || len(r.cache) >= mostCachedRoutes {
		clear(r.cache)
		r.cachedFor = book
	}
	key := [2]netip.Addr{peer, addressed}
	route, known := r.cache[key]
	if !known {
		route = book.route(peer, addressed, kernelsDevice)
		r.cache[key] = route
	}
	return route
}

// kernelsDevice returns the device by which the kernel would send from a source, or 0.
// It has a socket of its own, since the Host's may be busy with a long list.
func kernelsDevice(peer, source netip.Addr) int {
	routes, err := netlink.RouteGetWithOptions(peer.AsSlice(), &netlink.RouteGetOptions{SrcAddr: source.AsSlice()})
	if err != nil || len(routes) == 0 {
		return 0
	}
	return routes[0].LinkIndex
}

// An addressBook is read-only.
type addressBook struct {
	listed    []netip.Prefix
	stack     map[int]bool // the shaped device and those that send through it
	addresses []localAddress
	strays    []Stray
}

type localAddress struct {
	netip.Addr
	device int
}

// route keeps the kernel's own route if that leaves by the shaped device, and otherwise names a device that does.
func (b *addressBook) route(peer, addressed netip.Addr, kernelsDevice func(peer, source netip.Addr) int) Route {
	source := b.source(addressed)
	if b.stack[kernelsDevice(peer, source.Addr)] {
		return Route{Source: source.Addr}
	}
	if b.stack[source.device] {
		return Route{Source: source.Addr, Device: source.device}
	}
	for _, a := range b.addresses {
		if b.stack[a.device] && a.Is4() == peer.Is4() {
			return Route{Source: source.Addr, Device: a.device}
		}
	}
	return Route{Source: source.Addr}
}

// source returns the address that the peer used, if that is the host's own. If it is a
// guest's, one that the topology lists stands in, best on the shaped device.
func (b *addressBook) source(addressed netip.Addr) (best localAddress) {
	for _, a := range b.addresses {
		if a.Addr == addressed {
			return a
		}
		isListed := slices.ContainsFunc(b.listed, func(p netip.Prefix) bool { return p.Contains(a.Addr) })
		isBetter := !best.IsValid() || b.stack[a.device] && !b.stack[best.device]
		if isListed && a.Is4() == addressed.Is4() && isBetter {
			best = a
		}
	}
	return best
}
