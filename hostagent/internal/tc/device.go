// Package tc holds an interface's qdiscs, classes and filters to what is wanted, through netlink.
package tc

import (
	"errors"
	"fmt"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/hostagent/internal/htb"
	"github.com/parley-sdn/parley/internal/control"
)

// major is the handle of Parley's root qdisc, "pa" in ASCII.
const major = control.Class >> 16

// patience bounds each netlink call.
const patience = 5 * time.Second

// ErrForeignRoot means that someone configured a root qdisc on the interface.
var ErrForeignRoot = errors.New("it has a root qdisc that Parley did not make")

// Device is an interface, known by its name. It is not safe for concurrent use.
type Device struct {
	name string
	nl   *netlink.Handle
	link netlink.Link
	raw  *nl.SocketHandle // for what the netlink package cannot say

	handles  map[string]uint32 // of the wanted classes
	names    map[uint32]string // likewise
	classes  map[uint32]*class // all that the kernel has
	attached map[Hook]attachment
	doomed   map[uint32]bool // those that were unwanted at the last Sweep
}

// Open finds an interface in the caller's network namespace, and changes nothing.
func Open(name string) (*Device, error) {
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	socket, err := nl.Subscribe(unix.NETLINK_ROUTE)
	if err != nil {
		handle.Close()
		return nil, err
	}
	d := &Device{
		name: name, nl: handle, raw: &nl.SocketHandle{Socket: socket},
		handles: map[string]uint32{}, names: map[uint32]string{}, attached: map[Hook]attachment{},
	}
	timeout := unix.NsecToTimeval(int64(patience))
	if err := errors.Join(handle.SetSocketTimeout(patience), socket.SetReceiveTimeout(&timeout), d.find()); err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

// Close leaves the interface as it is.
func (d *Device) Close() {
	d.nl.Close()
	d.raw.Close()
}

func (d *Device) request(kind, flags int, message nl.TcMsg) *nl.NetlinkRequest {
	request := nl.NewNetlinkRequest(kind, flags)
	request.Sockets = map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: d.raw}
	message.Ifindex = int32(d.link.Attrs().Index)
	request.AddData(&message)
	return request
}

func (d *Device) find() error {
	link, err := d.nl.LinkByName(d.name)
	if err != nil {
		return fmt.Errorf("interface %s: %w", d.name, err)
	}
	if kind := link.Attrs().EncapType; kind != "ether" && kind != "loopback" {
		return fmt.Errorf("interface %s is of type %s, and Parley shapes Ethernet", d.name, kind)
	}
	d.link = link
	return nil
}

func (d *Device) qdiscAttrs(parent, handle uint32) netlink.QdiscAttrs {
	return netlink.QdiscAttrs{LinkIndex: d.link.Attrs().Index, Parent: parent, Handle: handle}
}

// qdiscs returns the interface's qdiscs by their parent.
func (d *Device) qdiscs() (map[uint32]netlink.Qdisc, error) {
	list, err := whole(func() ([]netlink.Qdisc, error) { return d.nl.QdiscList(d.link) })
	byParent := make(map[uint32]netlink.Qdisc, len(list))
	for _, q := range list {
		byParent[q.Attrs().Parent] = q
	}
	return byParent, err
}

// whole repeats a dump that a concurrent change cut short.
func whole[T any](dump func() ([]T, error)) (list []T, err error) {
	for range 5 {
		if list, err = dump(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return list, err
}

func isOurs(root netlink.Qdisc) bool {
	return root != nil && root.Type() == "htb" && root.Attrs().Handle == netlink.MakeHandle(major, 0)
}

// Intact reports, at little cost, whether the interface, its root qdisc and its filters are still as they were left.
func (d *Device) Intact() bool {
	before := d.link.Attrs()
	if d.find() != nil || d.link.Attrs().Index != before.Index || d.link.Attrs().MTU != before.MTU {
		return false
	}
	if d.classes != nil {
		if _, err := d.Counters(htb.NIC); err != nil {
			return false
		}
	}
	return int(d.Attached(Egress)) == d.attached[Egress].id && int(d.Attached(Ingress)) == d.attached[Ingress].id
}

// Prepare puts a clsact in place, unless there is one, and fails if Claim would be refused.
func (d *Device) Prepare(replace bool) error {
	_, err := d.prepare(replace)
	return err
}

func (d *Device) prepare(replace bool) (qdiscs map[uint32]netlink.Qdisc, err error) {
	if err = d.find(); err == nil {
		qdiscs, err = d.qdiscs()
	}
	switch root, hook := qdiscs[netlink.HANDLE_ROOT], qdiscs[netlink.HANDLE_CLSACT]; {
	case err != nil:
	case hook != nil && hook.Type() != "clsact":
		err = fmt.Errorf("interface %s has an ingress qdisc; move its filters to a clsact qdisc, which Parley can share", d.name)
	case root != nil && !isOurs(root) && root.Attrs().Handle != 0 && !replace:
		err = fmt.Errorf("interface %s: %w (%s %s)", d.name, ErrForeignRoot, root.Type(), netlink.HandleStr(root.Attrs().Handle))
	case hook == nil:
		err = d.explain("add a clsact qdisc", "sch_ingress", d.nl.QdiscAdd(d.clsact()))
	}
	return qdiscs, err
}

// Claim puts Parley's root qdisc and a clsact in place, unless they are there, and reads
// the classes. It replaces the kernel's default root, and someone else's only if told to.
func (d *Device) Claim(replace bool) error {
	qdiscs, err := d.prepare(replace)
	if err != nil {
		return err
	}
	if !isOurs(qdiscs[netlink.HANDLE_ROOT]) {
		if err := d.nl.QdiscReplace(netlink.NewHtb(d.qdiscAttrs(netlink.HANDLE_ROOT, netlink.MakeHandle(major, 0)))); err != nil {
			return d.explain("add an HTB qdisc", "sch_htb", err)
		}
	}
	return d.readClasses(qdiscs)
}

// Yield leaves a clsact in place, and the root to the kernel or to whoever has it.
func (d *Device) Yield() error {
	qdiscs, err := d.prepare(true)
	if err != nil {
		return err
	}
	d.classes, d.doomed = nil, nil
	clear(d.handles)
	clear(d.names)
	return d.deleteRoot(qdiscs[netlink.HANDLE_ROOT])
}

func (d *Device) deleteRoot(root netlink.Qdisc) error {
	if !isOurs(root) {
		return nil
	}
	return d.explain("delete the HTB qdisc", "sch_htb", d.nl.QdiscDel(root))
}

func (d *Device) clsact() netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: d.qdiscAttrs(netlink.HANDLE_CLSACT, netlink.MakeHandle(0xffff, 0))}
}

// Clean removes all that Parley put on the interface, and nothing else.
func (d *Device) Clean() error {
	qdiscs, err := d.qdiscs()
	if err != nil {
		return err
	}
	if qdiscs[netlink.HANDLE_CLSACT] != nil {
		err = d.detach()
	}
	return errors.Join(err, d.deleteRoot(qdiscs[netlink.HANDLE_ROOT]))
}

// explain names what the kernel's terse errors most likely mean.
func (d *Device) explain(action, module string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("%s on %s: this needs root or CAP_NET_ADMIN: %w", action, d.name, err)
	case errors.Is(err, unix.ENOENT):
		return fmt.Errorf("%s on %s: the kernel may lack %s: %w", action, d.name, module, err)
	}
	return fmt.Errorf("%s on %s: %w", action, d.name, err)
}
