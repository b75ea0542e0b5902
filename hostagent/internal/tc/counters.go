package tc

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/units"
)

// Counters are a class's, since it was made.
type Counters struct {
	Bytes   uint64
	Drops   uint32
	Backlog units.Size
}

// Counters returns those of a wanted class.
func (d *Device) Counters(name string) (Counters, error) {
	c, err := d.counters(d.handles[name])
	if err != nil {
		return c, fmt.Errorf("read the class of %s on %s: %w", name, d.name, err)
	}
	return c, nil
}

// counters asks for one class. The netlink package can only list all, which costs milliseconds.
func (d *Device) counters(handle uint32) (c Counters, err error) {
	replies, err := d.request(unix.RTM_GETTCLASS, unix.NLM_F_ECHO, nl.TcMsg{Handle: handle}).Execute(unix.NETLINK_ROUTE, unix.RTM_NEWTCLASS)
	if err != nil {
		return c, err
	}
	if len(replies) != 1 || len(replies[0]) < nl.SizeofTcMsg {
		return c, errors.New("the kernel's answer has no class")
	}
	stats := attribute(replies[0][nl.SizeofTcMsg:], nl.TCA_STATS2)
	basic, queue := attribute(stats, nl.TCA_STATS_BASIC), attribute(stats, nl.TCA_STATS_QUEUE)
	if len(basic) < 8 || len(queue) < 12 {
		return c, errors.New("the kernel's answer has no counters")
	}
	native := binary.NativeEndian
	return Counters{Bytes: native.Uint64(basic), Backlog: units.Size(native.Uint32(queue[4:])), Drops: native.Uint32(queue[8:])}, nil
}

func attribute(data []byte, kind uint16) []byte {
	attributes, _ := nl.ParseRouteAttr(data)
	for _, a := range attributes {
		if a.Attr.Type&nl.NLA_TYPE_MASK == kind {
			return a.Value
		}
	}
	return nil
}
