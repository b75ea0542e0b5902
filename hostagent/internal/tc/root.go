package tc

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// ErrForeignRoot means that someone configured a root qdisc on the interface.
var ErrForeignRoot = errors.New("it has a root qdisc that Parley did not make")

func isOurs(root netlink.Qdisc) bool {
	return root != nil && root.Type() == "htb" && root.Attrs().Handle == netlink.MakeHandle(major, 0)
}

// CheckClaim fails if what is on the interface would make Claim refuse. It changes nothing.
func (d *Device) CheckClaim(replace bool) error {
	_, err := d.claimable(replace)
	return err
}

// claimable returns the interface's qdiscs by their parent.
func (d *Device) claimable(replace bool) (map[uint32]netlink.Qdisc, error) {
	if err := d.find(); err != nil {
		return nil, err
	}
	qdiscs, err := d.qdiscs()
	if err != nil {
		return nil, err
	}
	if hook := qdiscs[netlink.HANDLE_CLSACT]; !d.usesTCX && hook != nil && hook.Type() != "clsact" {
		return nil, fmt.Errorf("interface %s has an ingress qdisc; move its filters to a clsact qdisc, which Parley can share", d.name)
	}
	// The kernel's default root has no handle.
	if root := qdiscs[netlink.HANDLE_ROOT]; root != nil && !isOurs(root) && root.Attrs().Handle != 0 && !replace {
		return nil, fmt.Errorf("interface %s: %w (%s %s)", d.name, ErrForeignRoot, root.Type(), netlink.HandleStr(root.Attrs().Handle))
	}
	return qdiscs, nil
}

// CheckQdiscs fails if the kernel lacks a kind of qdisc that shaping needs. It changes no
// interface: it asks for each kind with no settings, which is refused in one way if the
// kernel knows the kind, and in another if not.
func (d *Device) CheckQdiscs() error {
	const loopback, anyHandle = 1, (major + 1) << 16
	for _, kind := range []string{"htb", "tbf"} {
		message := nl.TcMsg{Ifindex: loopback, Parent: netlink.HANDLE_ROOT, Handle: anyHandle}
		request := d.request(unix.RTM_NEWQDISC, unix.NLM_F_CREATE|unix.NLM_F_REPLACE|unix.NLM_F_ACK, message)
		request.AddData(nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated(kind)))
		_, err := request.Execute(unix.NETLINK_ROUTE, 0)
		if errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("the kernel lacks the module sch_%s, or may not load it", kind)
		}
		if errors.Is(err, unix.EPERM) {
			return errors.New("setting qdiscs needs root or CAP_NET_ADMIN")
		}
	}
	return nil
}

// Claim puts Parley's root qdisc in place, unless it is there, and reads the classes. It
// replaces the kernel's default root, and someone else's only if told to.
func (d *Device) Claim(replace bool) error {
	qdiscs, err := d.claimable(replace)
	if err != nil {
		return err
	}
	if err := d.prepareClsact(qdiscs); err != nil {
		return err
	}
	if !isOurs(qdiscs[netlink.HANDLE_ROOT]) {
		if err := d.nl.QdiscReplace(netlink.NewHtb(d.qdiscAttrs(netlink.HANDLE_ROOT, netlink.MakeHandle(major, 0)))); err != nil {
			return d.explain("add an HTB qdisc", "sch_htb", err)
		}
	}
	return d.readClasses(qdiscs)
}

// Yield makes ready for programs that only count, and leaves the root to the kernel or to whoever has it.
func (d *Device) Yield() error {
	qdiscs, err := d.claimable(true)
	if err != nil {
		return err
	}
	if err := d.prepareClsact(qdiscs); err != nil {
		return err
	}
	return d.deleteRoot(qdiscs[netlink.HANDLE_ROOT])
}

// deleteRoot forgets all classes, and removes the root if it is Parley's.
func (d *Device) deleteRoot(root netlink.Qdisc) error {
	d.classes, d.doomed = nil, nil
	clear(d.handles)
	clear(d.names)
	if !isOurs(root) {
		return nil
	}
	return d.explain("delete the HTB qdisc", "sch_htb", d.nl.QdiscDel(root))
}

// IsUntouched reports whether the interface has nothing of Parley's.
func (d *Device) IsUntouched() bool {
	qdiscs, err := d.qdiscs()
	return err == nil && !isOurs(qdiscs[netlink.HANDLE_ROOT]) && d.Attached(Egress) == 0 && d.Attached(Ingress) == 0
}

// Clean removes all that Parley put on the interface, and nothing else.
func (d *Device) Clean() error {
	qdiscs, err := d.qdiscs()
	if err != nil {
		return err
	}
	detachErr := d.detach()
	return errors.Join(detachErr, d.deleteRoot(qdiscs[netlink.HANDLE_ROOT]))
}
