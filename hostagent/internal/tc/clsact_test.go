package tc

import (
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

func TestWhereTheFilterBelongs(t *testing.T) {
	attrs := func(priority, protocol uint16) netlink.FilterAttrs {
		return netlink.FilterAttrs{Priority: priority, Protocol: protocol}
	}
	own := func(priority uint16) netlink.Filter {
		return &netlink.BpfFilter{FilterAttrs: netlink.FilterAttrs{Priority: priority, Protocol: unix.ETH_P_ALL, Handle: major}, Name: shapingTag.filterName}
	}
	bpf := func(priority uint16) netlink.Filter {
		return &netlink.BpfFilter{FilterAttrs: attrs(priority, unix.ETH_P_ALL)}
	}
	u32 := func(priority uint16) netlink.Filter {
		return &netlink.U32{FilterAttrs: attrs(priority, unix.ETH_P_ALL)}
	}
	ipOnly := &netlink.BpfFilter{FilterAttrs: attrs(1, unix.ETH_P_IP)}
	otherChain := &netlink.U32{FilterAttrs: netlink.FilterAttrs{Priority: 1, Chain: new(uint32(7))}}

	for name, tc := range map[string]struct {
		filters    []netlink.Filter
		best       uint16
		wellPlaced bool
		obstacle   string
	}{
		"none":                        {nil, 1, false, ""},
		"alone":                       {[]netlink.Filter{own(1)}, 1, true, ""},
		"first of its priority":       {[]netlink.Filter{own(1), bpf(1), u32(2)}, 1, true, ""},
		"behind a newer one":          {[]netlink.Filter{bpf(1), own(1)}, 1, false, ""},
		"behind another kind":         {[]netlink.Filter{u32(1), own(2)}, 2, true, "a u32 filter"},
		"behind another protocol":     {[]netlink.Filter{ipOnly, own(2)}, 2, true, "a bpf filter"},
		"behind one that it can pass": {[]netlink.Filter{u32(2), own(3)}, 1, false, ""},
		"beside another chain":        {[]netlink.Filter{otherChain, own(1)}, 1, true, ""},
	} {
		list := shapingTag.sort(tc.filters)
		obstacle, _, _ := strings.Cut(list.obstacle(), " holds")
		if list.bestPriority() != tc.best || list.isWellPlaced() != tc.wellPlaced || obstacle != tc.obstacle {
			t.Errorf("%s: priority %d, well placed %v, obstacle %q", name, list.bestPriority(), list.isWellPlaced(), obstacle)
		}
	}
}
