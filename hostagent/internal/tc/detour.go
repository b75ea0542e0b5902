package tc

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"net"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/hostagent/internal/htb"
	"github.com/parley-sdn/parley/policy"
)

// Detour is the private veth pair in which an interface's packets wait. What the
// host sends waits in the HTB of one end, and what it receives in that of the other.
//
// Its devices have no address and answer nothing. Network managers leave a veth with such a name alone.
type Detour struct {
	// Ends holds the two devices, by the direction of the packets that wait there.
	Ends [2]*Device

	of string // the interface's name
}

const (
	// detourMTU is the most that a veth can have, so that the interface's own never matters.
	detourMTU = 65535
	// A sparse queue is the kernel's default FIFO, which holds as many packets as the device's txqueuelen.
	sparsePackets = 1000
)

const endPrefix = "parley-"

// endName fits the 15 bytes of a device's name, however long the interface's own is.
func endName(of string, direction policy.Direction) string {
	hash := fnv.New32a()
	_, _ = hash.Write([]byte(of))
	return endPrefix + fmt.Sprintf("%v-%05x", direction, hash.Sum32()>>12)
}

// OpenDetour returns that of an interface, whether or not it has been made. It changes nothing.
func OpenDetour(of *Device) (*Detour, error) { return openDetour(of.name, of.usesTCX) }

// RemoveDetourOf deletes the detour of an interface, which itself may be gone.
func RemoveDetourOf(name string) error {
	d, err := openDetour(name, false)
	if err != nil {
		return err
	}
	defer d.Close()
	return d.Remove()
}

func openDetour(of string, usesTCX bool) (*Detour, error) {
	d := &Detour{of: of}
	for direction := range d.Ends {
		end, err := newDevice(endName(of, policy.Direction(direction)))
		if err != nil {
			d.Close()
			return nil, err
		}
		end.usesTCX = usesTCX
		d.Ends[direction] = end
	}
	return d, nil
}

// Close leaves the devices as they are.
func (d *Detour) Close() {
	for _, end := range d.Ends {
		if end != nil {
			end.Close()
		}
	}
}

// Exists reports whether the pair has been made.
func (d *Detour) Exists() bool { return d.Ends[policy.TX].find() == nil }

// Claim makes the pair and its HTBs, unless they are there, and reads their classes. mtu is the interface's.
func (d *Detour) Claim(mtu int) error {
	if !d.Exists() {
		if err := d.add(); err != nil {
			return err
		}
	}
	for direction, end := range d.Ends {
		if err := end.find(); err != nil {
			return err
		}
		end.shapedMTU = mtu
		if err := d.bringUp(end, policy.Direction(direction)); err != nil {
			return err
		}
		if err := end.claimRoot(); err != nil {
			return err
		}
	}
	return nil
}

func (d *Detour) add() error {
	tx, rx := d.Ends[policy.TX], d.Ends[policy.RX]
	attrs := netlink.NewLinkAttrs()
	attrs.Name = tx.name
	attrs.MTU = detourMTU
	attrs.TxQLen = sparsePackets
	attrs.NumTxQueues = 1
	attrs.NumRxQueues = 1
	attrs.HardwareAddr = randomAddress() // udev would replace one that the kernel has picked
	pair := netlink.NewVeth(attrs)
	pair.PeerName = rx.name
	pair.PeerHardwareAddr = randomAddress()
	err := tx.nl.LinkAdd(pair)
	if errors.Is(err, unix.EOPNOTSUPP) {
		return errNoVeth
	}
	return tx.explain("add a veth pair", "veth", err)
}

func randomAddress() net.HardwareAddr {
	const locallyAdministered = 0x02
	address := make(net.HardwareAddr, 6)
	_, _ = rand.Read(address) // it never fails
	address[0] = locallyAdministered
	return address
}

func (d *Detour) bringUp(end *Device, direction policy.Direction) error {
	alias := fmt.Sprintf("Parley's %v queues for %s", direction, d.of)
	attrs := end.link.Attrs()
	if end.link.Type() != "veth" || attrs.Alias != "" && attrs.Alias != alias {
		return fmt.Errorf("the agent on %s needs the name %s, which another device has", d.of, end.name)
	}
	if attrs.Flags&net.FlagUp != 0 {
		return nil
	}
	const noLinkLocalAddress = 1
	_ = end.nl.LinkSetIP6AddrGenMode(end.link, noLinkLocalAddress) // the kernel may have no IPv6
	err := errors.Join(end.nl.LinkSetAlias(end.link, alias), end.nl.LinkSetARPOff(end.link), end.nl.LinkSetUp(end.link))
	return end.explain("bring the device up", "veth", err)
}

// Cookie returns a number that no packet has by chance, and that lasts as long as the pair. It comes after Claim.
func (d *Detour) Cookie() uint64 {
	return binary.BigEndian.Uint64(append([]byte("pa"), d.Ends[policy.TX].link.Attrs().HardwareAddr...))
}

// Attach has a program take each packet that comes out of either end.
func (d *Detour) Attach(program *ebpf.Program) error {
	for _, end := range d.Ends {
		if err := end.Attach(Ingress, program); err != nil {
			return err
		}
		if err := end.DropSpareFilters(); err != nil {
			return err
		}
	}
	return nil
}

// Intact reports, at little cost, whether the pair is still as it was left.
func (d *Detour) Intact() bool {
	for _, end := range d.Ends {
		if !end.Intact() || end.link.Attrs().Flags&net.FlagUp == 0 || !end.IsFirst() {
			return false
		}
		if _, err := end.backlog(end.Handle(htb.NIC)); err != nil && end.Handle(htb.NIC) != 0 {
			return false
		}
	}
	return true
}

// Remove deletes the pair, with all that waits in it.
func (d *Detour) Remove() error {
	for _, end := range d.Ends {
		end.forgetClasses()
		clear(end.attached)
	}
	if !d.Exists() {
		return nil
	}
	tx := d.Ends[policy.TX]
	return tx.explain("delete the veth pair", "veth", tx.nl.LinkDel(tx.link))
}
