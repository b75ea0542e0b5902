package tc

import (
	"encoding/binary"
	"errors"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/units"
)

// backlog asks for one class. The netlink package can only list all, which costs milliseconds.
func (d *Device) backlog(handle uint32) (units.Size, error) {
	replies, err := d.request(unix.RTM_GETTCLASS, unix.NLM_F_ECHO, nl.TcMsg{Handle: handle}).Execute(unix.NETLINK_ROUTE, unix.RTM_NEWTCLASS)
	if err != nil {
		return 0, err
	}
	if len(replies) != 1 || len(replies[0]) < nl.SizeofTcMsg {
		return 0, errors.New("the kernel's answer has no class")
	}
	const backlogOffset = 4 // in struct gnet_stats_queue
	queue := attribute(attribute(replies[0][nl.SizeofTcMsg:], nl.TCA_STATS2), nl.TCA_STATS_QUEUE)
	if len(queue) < backlogOffset+4 {
		return 0, errors.New("the kernel's answer has no counters")
	}
	return units.Size(binary.NativeEndian.Uint32(queue[backlogOffset:])), nil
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
