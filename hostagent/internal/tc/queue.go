package tc

import (
	"math"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/units"
)

// shrinkAfter lets senders adapt to a lower rate before their queue gets
// shorter too, so that the change itself drops nothing.
const shrinkAfter = time.Second

type queue struct {
	limit  units.Size
	needed time.Time // when a limit this high was last wanted
}

func (d *Device) limitQueue(now time.Time, class uint32, limit units.Size) error {
	q := d.queues[class]
	if limit < q.limit && now.Sub(q.needed) < shrinkAfter {
		return nil
	}
	if limit != q.limit {
		// The netlink package has no bfifo. Replacing one with its own kind keeps its packets.
		request := nl.NewNetlinkRequest(unix.RTM_NEWQDISC, unix.NLM_F_CREATE|unix.NLM_F_REPLACE|unix.NLM_F_ACK)
		request.AddData(&nl.TcMsg{Family: nl.FAMILY_ALL, Ifindex: int32(d.link.Attrs().Index), Parent: class})
		request.AddData(nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated("bfifo")))
		request.AddData(nl.NewRtAttr(nl.TCA_OPTIONS, nl.Uint32Attr(uint32(min(limit, math.MaxInt32)))))
		if _, err := request.Execute(unix.NETLINK_ROUTE, 0); err != nil {
			return d.explain("set a queue", "sch_fifo", err)
		}
	}
	d.queues[class] = queue{limit, now}
	return nil
}
