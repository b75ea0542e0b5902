package tc

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

func isOurs(root netlink.Qdisc) bool {
	return root != nil && root.Type() == "htb" && root.Attrs().Handle == Handle
}

// CheckHooks fails if what is on the interface would make PrepareHooks refuse. It changes nothing.
func (d *Device) CheckHooks() error {
	_, err := d.usableQdiscs()
	return err
}

// usableQdiscs returns the interface's qdiscs by their parent, unless one is in the way of the programs.
func (d *Device) usableQdiscs() (map[uint32]netlink.Qdisc, error) {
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
	return d.checkVeth()
}

// checkVeth asks for a veth with an MTU that none can have, which is refused in another way if the kernel does not know the kind.
func (d *Device) checkVeth() error {
	attrs := netlink.NewLinkAttrs()
	attrs.Name = "parley-trial"
	attrs.MTU = 1
	if err := d.nl.LinkAdd(&netlink.GenericLink{LinkAttrs: attrs, LinkType: "veth"}); errors.Is(err, unix.EOPNOTSUPP) {
		return errNoVeth
	}
	return nil
}

var errNoVeth = errors.New("the kernel lacks the module veth, or may not load it")

// PrepareHooks makes the interface ready for Attach. It leaves the root qdisc alone.
func (d *Device) PrepareHooks() error {
	qdiscs, err := d.usableQdiscs()
	if err != nil {
		return err
	}
	return d.prepareClsact(qdiscs)
}

// claimRoot is for an end of the detour. It puts Parley's HTB in place, unless that is there, and reads the classes.
func (d *Device) claimRoot() error {
	qdiscs, err := d.usableQdiscs()
	if err != nil {
		return err
	}
	if err := d.prepareClsact(qdiscs); err != nil {
		return err
	}
	if !isOurs(qdiscs[netlink.HANDLE_ROOT]) {
		if err := d.nl.QdiscReplace(netlink.NewHtb(d.qdiscAttrs(netlink.HANDLE_ROOT, Handle))); err != nil {
			return d.explain("add an HTB qdisc", "sch_htb", err)
		}
	}
	return d.readClasses(qdiscs)
}

// HasOldRoot reports whether the interface's root qdisc is the HTB of the first release's agent, and whether packets wait in that.
func (d *Device) HasOldRoot() (exists, isBusy bool) {
	qdiscs, _ := d.qdiscs()
	root := qdiscs[netlink.HANDLE_ROOT]
	if !isOurs(root) {
		return false, false
	}
	stats := root.Attrs().Statistics
	return true, stats != nil && stats.Queue != nil && stats.Queue.Backlog > 0
}

// RemoveOldRoot removes such an HTB, if there is one. The kernel then puts its default qdisc back.
func (d *Device) RemoveOldRoot() error {
	if exists, _ := d.HasOldRoot(); !exists {
		return nil
	}
	return d.explain("delete the HTB qdisc", "sch_htb", d.nl.QdiscDel(netlink.NewHtb(d.qdiscAttrs(netlink.HANDLE_ROOT, Handle))))
}

// IsUntouched reports whether the interface has nothing of Parley's.
func (d *Device) IsUntouched() bool {
	hasOldRoot, _ := d.HasOldRoot()
	return !hasOldRoot && d.Attached(Egress) == 0 && d.Attached(Ingress) == 0
}

// Clean removes all that Parley put on the interface, and nothing else.
func (d *Device) Clean() error {
	detachErr := d.detach()
	return errors.Join(detachErr, d.RemoveOldRoot())
}
