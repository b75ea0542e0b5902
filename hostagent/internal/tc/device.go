// Package tc puts eBPF programs on an interface, and HTB classes on its Detour, through netlink.
//
// A Device remembers what the kernel has, and writes only what differs. Other tools may delete or
// displace any of that. So it can tell cheaply whether all is still there, and read everything back.
// The interface's own qdiscs and others' programs stay as they are.
package tc

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/hostagent/internal/nic"
)

const (
	// major is "pa" in ASCII.
	major = 0x7061
	// Handle is that of Parley's HTB qdiscs.
	Handle = major << 16
)

// netlinkTimeout bounds each netlink call.
const netlinkTimeout = 5 * time.Second

// Device is an interface, known by its name. It is not safe for concurrent use.
type Device struct {
	name string
	nl   *netlink.Handle
	link netlink.Link
	tag  tag
	raw  *nl.SocketHandle // for what the netlink package cannot say

	handles   map[string]uint32 // of the wanted classes
	names     map[uint32]string // likewise
	classes   map[uint32]*class // all that the kernel has
	unwanted  map[uint32]bool   // those that the last Sweep could have deleted
	lastMinor uint16            // that a new class got

	shapedMTU   int // that of the interface whose packets wait here
	usesTCX     bool
	addedClsact bool
	attached    map[Hook]ebpf.ProgramID // by this run
}

// Open finds an interface in the caller's network namespace, and changes nothing.
func Open(name string) (*Device, error) {
	d, err := newDevice(name)
	if err != nil {
		return nil, err
	}
	if err := d.find(); err != nil {
		d.Close()
		return nil, err
	}
	d.usesTCX = d.canUseTCX()
	return d, nil
}

// newDevice opens the sockets for a device that need not exist yet.
func newDevice(name string) (*Device, error) {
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
		name: name, tag: shapingTag, nl: handle, raw: &nl.SocketHandle{Socket: socket},
		handles: map[string]uint32{}, names: map[uint32]string{}, attached: map[Hook]ebpf.ProgramID{},
	}
	timeout := unix.NsecToTimeval(int64(netlinkTimeout))
	if err := errors.Join(handle.SetSocketTimeout(netlinkTimeout), socket.SetReceiveTimeout(&timeout)); err != nil {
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

// Name returns the device's.
func (d *Device) Name() string { return d.name }

// Index returns the device's ifindex.
func (d *Device) Index() int { return d.link.Attrs().Index }

// MTU returns the device's.
func (d *Device) MTU() int { return d.link.Attrs().MTU }

// request is about the interface, unless the message names another.
func (d *Device) request(kind, flags int, message nl.TcMsg) *nl.NetlinkRequest {
	request := nl.NewNetlinkRequest(kind, flags)
	request.Sockets = map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: d.raw}
	message.Ifindex = cmp.Or(message.Ifindex, int32(d.link.Attrs().Index))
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
	list, err := nic.RetryDump(func() ([]netlink.Qdisc, error) { return d.nl.QdiscList(d.link) })
	byParent := make(map[uint32]netlink.Qdisc, len(list))
	for _, q := range list {
		byParent[q.Attrs().Parent] = q
	}
	return byParent, err
}

// Intact reports, at little cost, whether the device is still the same one, with the same MTU.
func (d *Device) Intact() bool {
	if d.link == nil {
		return false
	}
	before := d.link.Attrs()
	return d.find() == nil && d.Index() == before.Index && d.MTU() == before.MTU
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
