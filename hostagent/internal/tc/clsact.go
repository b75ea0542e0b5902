package tc

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/hostagent/internal/nic"
)

var filterParents = [...]uint32{Egress: netlink.HANDLE_MIN_EGRESS, Ingress: netlink.HANDLE_MIN_INGRESS}

// A filterList holds the filters at one hook of the clsact qdisc. They run by priority, the
// lowest first. Filters share a priority only if they are of one kind and for one protocol,
// and among eBPF filters the newest then runs first.
type filterList struct {
	own           *netlink.BpfFilter // nil if Parley has none
	before, after []netlink.Filter   // the others; all are before if Parley has none
}

func (d *Device) filters(hook Hook) (filterList, error) {
	all, err := nic.RetryDump(func() ([]netlink.Filter, error) { return d.nl.FilterList(d.link, filterParents[hook]) })
	return d.tag.sort(all), err
}

// sort takes filters in the order in which the kernel lists them.
func (t tag) sort(all []netlink.Filter) (list filterList) {
	for _, f := range all {
		bpf, isBPF := f.(*netlink.BpfFilter)
		switch {
		case isBPF && bpf.Handle == t.filterHandle && bpf.Name == t.filterName:
			list.own = bpf
		case list.own == nil && isInFirstChain(f):
			list.before = append(list.before, f)
		default:
			list.after = append(list.after, f)
		}
	}
	return list
}

// isInFirstChain is false for a filter that runs only when another jumps to it.
func isInFirstChain(f netlink.Filter) bool { return f.Attrs().Chain == nil || *f.Attrs().Chain == 0 }

// bestPriority returns the lowest that Parley's filter can have or share.
func (l filterList) bestPriority() uint16 {
	priority := uint16(1)
	excludesOwn := func(f netlink.Filter) bool {
		isAlike := f.Type() == "bpf" && f.Attrs().Protocol == unix.ETH_P_ALL
		return f.Attrs().Priority == priority && !isAlike
	}
	for slices.ContainsFunc(l.before, excludesOwn) {
		priority++
	}
	return priority
}

// isWellPlaced reports whether Parley has a filter, and could pass none of those before it.
func (l filterList) isWellPlaced() bool {
	best := l.bestPriority()
	couldPass := func(f netlink.Filter) bool { return f.Attrs().Priority >= best }
	return l.own != nil && !slices.ContainsFunc(l.before, couldPass)
}

func (l filterList) obstacle() string {
	if l.bestPriority() == 1 {
		return ""
	}
	return fmt.Sprintf("a %s filter holds priority 1 on clsact, where the agent's cannot go ahead of it; give that filter priority 2 or more", l.before[0].Type())
}

func (d *Device) attachFilter(hook Hook, program *ebpf.Program, id ebpf.ProgramID) error {
	list, err := d.filters(hook)
	if err != nil {
		return d.explain("list the filters", "sch_ingress", err)
	}
	attrs := netlink.FilterAttrs{LinkIndex: d.link.Attrs().Index, Parent: filterParents[hook], Handle: d.tag.filterHandle, Protocol: unix.ETH_P_ALL, Priority: list.bestPriority()}
	switch {
	case list.isWellPlaced() && list.own.Id == int(id):
		return nil
	case list.isWellPlaced():
		attrs.Priority = list.own.Priority
	case list.own != nil:
		// A filter cannot move. What passes in the microseconds until the new one is there is not shaped.
		if err := d.deleteFilter(list.own); err != nil {
			return err
		}
	}
	filter := &netlink.BpfFilter{FilterAttrs: attrs, Fd: program.FD(), Name: d.tag.filterName, DirectAction: true}
	return d.explain("attach the eBPF program", "cls_bpf", d.nl.FilterReplace(filter))
}

func (d *Device) deleteFilter(own *netlink.BpfFilter) error {
	return d.explain("detach the eBPF program", "cls_bpf", d.nl.FilterDel(&netlink.GenericFilter{FilterAttrs: own.FilterAttrs, FilterType: "bpf"}))
}

// detachFilters removes Parley's filters, and the clsact if it was there for them alone.
func (d *Device) detachFilters() error {
	wasUsed, isShared := d.addedClsact, false
	for _, hook := range hooks {
		list, err := d.filters(hook)
		if err != nil {
			return d.explain("list the filters", "sch_ingress", err)
		}
		if list.own != nil {
			if err := d.deleteFilter(list.own); err != nil {
				return err
			}
			wasUsed = true
		}
		isShared = isShared || len(list.before)+len(list.after) > 0
	}
	d.addedClsact = false
	if !wasUsed || isShared {
		return nil
	}
	return d.explain("delete the clsact qdisc", "sch_ingress", d.nl.QdiscDel(d.clsact()))
}

func (d *Device) clsact() netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: d.qdiscAttrs(netlink.HANDLE_CLSACT, netlink.MakeHandle(0xffff, 0))}
}

// prepareClsact adds the qdisc if it is needed, and makes sure that the kernel has filters for eBPF.
func (d *Device) prepareClsact(qdiscs map[uint32]netlink.Qdisc) error {
	if d.usesTCX {
		return nil
	}
	if qdiscs[netlink.HANDLE_CLSACT] == nil {
		if err := d.nl.QdiscAdd(d.clsact()); err != nil {
			return d.explain("add a clsact qdisc", "sch_ingress", err)
		}
		d.addedClsact = true
	}
	if len(d.attached) > 0 {
		return nil
	}

	// A filter with no program is never made. The error tells whether the kernel knows its kind.
	const anyFreePriority = 0
	message := nl.TcMsg{Parent: filterParents[Egress], Info: netlink.MakeHandle(anyFreePriority, nl.Swap16(unix.ETH_P_ALL))}
	request := d.request(unix.RTM_NEWTFILTER, unix.NLM_F_CREATE|unix.NLM_F_EXCL|unix.NLM_F_ACK, message)
	request.AddData(nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated("bpf")))
	if _, err := request.Execute(unix.NETLINK_ROUTE, 0); errors.Is(err, unix.ENOENT) {
		return d.explain("attach an eBPF program", "cls_bpf", err)
	}
	return nil
}
