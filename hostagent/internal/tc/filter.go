package tc

import (
	"errors"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Hook is a side of the clsact qdisc.
type Hook uint32

// The hooks.
const (
	Egress  Hook = netlink.HANDLE_MIN_EGRESS
	Ingress Hook = netlink.HANDLE_MIN_INGRESS
)

const filterName = "parley"

type attachment struct {
	program *ebpf.Program
	id      int
}

// filters returns Parley's filter at a hook, or nil, and the others.
func (d *Device) filters(hook Hook) (own *netlink.BpfFilter, others []netlink.Filter, err error) {
	others, err = whole(func() ([]netlink.Filter, error) { return d.nl.FilterList(d.link, uint32(hook)) })
	others = slices.DeleteFunc(others, func(f netlink.Filter) bool {
		bpf, ok := f.(*netlink.BpfFilter)
		if ok = ok && bpf.Handle == major && bpf.Name == filterName; ok {
			own = bpf
		}
		return ok
	})
	return own, others, err
}

// Attached returns the program of Parley's filter at a hook, or 0.
func (d *Device) Attached(hook Hook) ebpf.ProgramID {
	if own, _, _ := d.filters(hook); own != nil {
		return ebpf.ProgramID(own.Id)
	}
	return 0
}

// Attach makes program Parley's filter at a hook, in one step, unless it is already.
// It goes as early as it can, since a filter before it may end the chain.
func (d *Device) Attach(hook Hook, program *ebpf.Program) error {
	own, others, err := d.filters(hook)
	if err != nil || own != nil && d.attached[hook] == (attachment{program, own.Id}) {
		return err
	}
	attrs := netlink.FilterAttrs{LinkIndex: d.link.Attrs().Index, Parent: uint32(hook), Handle: major, Protocol: unix.ETH_P_ALL, Priority: 1}
	// Filters can share a priority only with their own kind. The newest of those runs first.
	for slices.ContainsFunc(others, func(f netlink.Filter) bool {
		return f.Attrs().Priority == attrs.Priority && (f.Type() != "bpf" || f.Attrs().Protocol != unix.ETH_P_ALL)
	}) {
		attrs.Priority++
	}
	if own != nil {
		attrs.Priority = own.Priority
	}
	filter := &netlink.BpfFilter{FilterAttrs: attrs, Fd: program.FD(), Name: filterName, DirectAction: true}
	if err := d.nl.FilterReplace(filter); err != nil {
		return d.explain("attach the eBPF program", "cls_bpf", err)
	}
	d.attached[hook] = attachment{program, int(d.Attached(hook))}
	return nil
}

// detach removes Parley's filters, and the clsact if it was there for them alone.
func (d *Device) detach() error {
	var removed, shared bool
	for _, hook := range []Hook{Egress, Ingress} {
		own, others, err := d.filters(hook)
		if own != nil {
			err = errors.Join(err, d.nl.FilterDel(&netlink.GenericFilter{FilterAttrs: own.FilterAttrs, FilterType: "bpf"}))
		}
		if err != nil {
			return d.explain("detach the eBPF program", "cls_bpf", err)
		}
		removed, shared = removed || own != nil, shared || len(others) > 0
	}
	if removed && !shared {
		return d.explain("delete the clsact qdisc", "sch_ingress", d.nl.QdiscDel(d.clsact()))
	}
	return nil
}
