package tc

import (
	"math"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/hostagent/internal/htb"
)

// shrinkAfter lets senders adapt to a lower rate before their queue gets
// shorter too, so that the change itself drops nothing.
const shrinkAfter = time.Second

type queue struct {
	htb.Queue
	largest uint32    // the largest packet that it keeps whole
	needed  time.Time // when a limit this high was last wanted
}

// setQueue makes a FIFO out of a TBF whose rate no packet ever waits for. That
// qdisc cuts a GSO packet that is larger than its bucket, and keeps its packets when it is changed.
func (d *Device) setQueue(now time.Time, class uint32, have *queue, want htb.Queue) error {
	const jumboFrame, room, neverWaits = 9216, 64, 1 << 56
	next := queue{want, 1 << 20, now}
	next.Limit = min(want.Limit, math.MaxInt32)
	if next.Limit < have.Limit && now.Sub(have.needed) < shrinkAfter {
		next.Limit, next.needed = have.Limit, have.needed
	}
	if want.Segments {
		next.largest = uint32(max(d.link.Attrs().MTU, jumboFrame) + room)
	}
	if next.Limit != have.Limit || next.largest != have.largest {
		// The netlink package cannot state the bucket in bytes.
		parameters := nl.TcTbfQopt{Limit: uint32(next.Limit), Rate: nl.TcRateSpec{Rate: math.MaxUint32, Linklayer: nl.LINKLAYER_ETHERNET}}
		options := nl.NewRtAttr(nl.TCA_OPTIONS, nil)
		options.AddRtAttr(nl.TCA_TBF_PARMS, parameters.Serialize())
		options.AddRtAttr(nl.TCA_TBF_RATE64, nl.Uint64Attr(neverWaits))
		options.AddRtAttr(nl.TCA_TBF_BURST, nl.Uint32Attr(next.largest))
		request := d.request(unix.RTM_NEWQDISC, unix.NLM_F_CREATE|unix.NLM_F_REPLACE|unix.NLM_F_ACK, nl.TcMsg{Parent: class})
		request.AddData(nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated("tbf")))
		request.AddData(options)
		if _, err := request.Execute(unix.NETLINK_ROUTE, 0); err != nil {
			return d.explain("set a queue", "sch_tbf", err)
		}
	}
	*have = next
	return nil
}
