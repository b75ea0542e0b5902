package nic

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const netlinkTimeout = 5 * time.Second

// Host reads the devices, addresses and routes of the network namespace in which it was opened.
// It changes nothing, and is safe for concurrent use.
type Host struct{ nl *netlink.Handle }

// Open returns a Host for the caller's network namespace.
func Open() (*Host, error) {
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	if err := handle.SetSocketTimeout(netlinkTimeout); err != nil {
		handle.Close()
		return nil, err
	}
	return &Host{handle}, nil
}

// Close ends its use.
func (h *Host) Close() { h.nl.Close() }

// Choose returns the device to shape for the named one, or for that of the default route if name is empty.
func (h *Host) Choose(name string) (Choice, error) {
	links, err := h.links()
	if err != nil {
		return Choice{}, err
	}
	if name != "" {
		if link, err := h.nl.LinkByName(name); err == nil {
			name = link.Attrs().Name // it may have been an alternative name
		}
		return links.Choose(name)
	}
	nextHops, err := h.defaultNextHops()
	if err != nil {
		return Choice{}, err
	}
	return links.ChooseDefault(nextHops)
}

func (h *Host) links() (Links, error) {
	all, err := RetryDump(h.nl.LinkList)
	if err != nil {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	isTeam := map[int]bool{}
	for _, link := range all {
		isTeam[link.Attrs().Index] = link.Type() == "team"
	}
	links := make(Links, len(all))
	for i, link := range all {
		attrs := link.Attrs()
		links[i] = Link{Index: attrs.Index, Name: attrs.Name, Kind: link.Type(), Master: attrs.MasterIndex}
		links[i].IsMember = attrs.RawFlags&unix.IFF_SLAVE != 0 || isTeam[attrs.MasterIndex] // a team does not flag its members
		if slices.Contains(stackedKinds, link.Type()) && attrs.NetNsID < 0 {
			links[i].Lower = attrs.ParentIndex
		}
	}
	return links, nil
}

// defaultNextHops returns the devices of the best default route in the main table. IPv4 goes before IPv6.
func (h *Host) defaultNextHops() (devices []int, err error) {
	for _, family := range []int{netlink.FAMILY_V4, netlink.FAMILY_V6} {
		defaults := &netlink.Route{Type: unix.RTN_UNICAST}
		routes, err := RetryDump(func() ([]netlink.Route, error) {
			return h.nl.RouteListFiltered(family, defaults, netlink.RT_FILTER_DST|netlink.RT_FILTER_TYPE)
		})
		if err != nil {
			return nil, fmt.Errorf("list the routes: %w", err)
		}
		best := math.MaxInt
		for _, route := range routes {
			best = min(best, route.Priority)
		}
		for _, route := range routes {
			if route.Priority == best {
				devices = append(devices, devicesOf(route)...)
			}
		}
		if len(devices) > 0 {
			break
		}
	}
	return devices, nil
}

func devicesOf(route netlink.Route) (devices []int) {
	for _, hop := range route.MultiPath {
		devices = append(devices, hop.LinkIndex)
	}
	if route.LinkIndex != 0 {
		devices = append(devices, route.LinkIndex)
	}
	return devices
}

// RetryDump repeats a netlink dump that a concurrent change cut short.
func RetryDump[T any](dump func() ([]T, error)) (list []T, err error) {
	const tries = 5
	for range tries {
		list, err = dump()
		if !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return list, err
}
