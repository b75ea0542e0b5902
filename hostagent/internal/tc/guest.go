package tc

import (
	"fmt"
	"hash/crc32"
	"strings"

	"github.com/cilium/ebpf"
)

// Guest is a device that leads to containers or VMs, such as a bridge. The agent of each of the host's interfaces has programs of its own there.
type Guest struct{ device *Device }

// GuestProgramName returns the name of those programs for the agent of an interface.
// It stays under 15 bytes: a name of that length may have been cut, so the library reads the function's name in its place.
func GuestProgramName(shaped string) string { return fmt.Sprintf("parley%08x", guestHandle(shaped)) }

func guestHandle(shaped string) uint32 { return crc32.ChecksumIEEE([]byte(shaped)) | 1<<31 }

// IsDetour reports whether a device is an end of some agent's Detour.
func IsDetour(name string) bool { return strings.HasPrefix(name, endPrefix) }

// OpenGuest finds a device for the agent of an interface, and changes nothing.
func OpenGuest(name, shaped string) (Guest, error) {
	d, err := Open(name)
	if err != nil {
		return Guest{}, err
	}
	program := GuestProgramName(shaped)
	d.tag = tag{programs: [...][]string{{program}, {program}}, filterName: program, filterHandle: guestHandle(shaped)}
	return Guest{d}, nil
}

// Close leaves the device as it is.
func (g Guest) Close() { g.device.Close() }

// UsesTCX reports whether Attach needs no qdisc.
func (g Guest) UsesTCX() bool { return g.device.usesTCX }

// Attach puts the programs in place of any earlier ones. It does not move one that is there already, so it never fights another tool for the first place.
func (g Guest) Attach(ingress, egress *ebpf.Program) error {
	for hook, program := range map[Hook]*ebpf.Program{Ingress: ingress, Egress: egress} {
		info, err := program.Info()
		if err != nil {
			return err
		}
		if id, _ := info.ID(); id == g.device.Attached(hook) {
			continue
		}
		if err := g.device.PrepareHooks(); err != nil {
			return err
		}
		if err := g.device.Attach(hook, program); err != nil {
			return err
		}
	}
	return nil
}

// Detach removes the programs, if there are any.
func (g Guest) Detach() error { return g.device.detach() }
