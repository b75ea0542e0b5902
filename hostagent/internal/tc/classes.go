package tc

import (
	"errors"
	"math"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/parley-sdn/parley/hostagent/internal/htb"
	"github.com/parley-sdn/parley/units"
)

// The classes at the top keep their numbers from one run of the agent to the next.
var fixedMinors = map[string]uint16{htb.NIC: 1, htb.Control: 2, htb.Neighbor: 3}

const firstFreeMinor = 0x10

// ControlClass is the handle of htb.Control, for SO_PRIORITY.
const ControlClass = major<<16 | 2

// Counters are a class's, since it was made.
type Counters struct {
	Bytes   uint64
	Drops   uint32
	Backlog units.Size
}

// Handle returns the handle of a class that the last Sync was given, or 0.
func (d *Device) Handle(name string) uint32 {
	if minor := d.minors[name]; minor != 0 {
		return netlink.MakeHandle(major, minor)
	}
	return 0
}

// Sync adds and changes classes in place, writing only what differs from the
// kernel's, and returns their counters. Others stay until Sweep.
func (d *Device) Sync(now time.Time, wanted []htb.Class) (map[string]Counters, error) {
	list, err := whole(func() ([]netlink.Class, error) { return d.nl.ClassList(d.link, netlink.MakeHandle(major, 0)) })
	if err != nil {
		return nil, err
	}
	have, parents := make(map[uint32]*netlink.HtbClass, len(list)), map[uint32]bool{}
	for _, c := range list {
		if class, ok := c.(*netlink.HtbClass); ok {
			have[class.Handle], parents[class.Parent] = class, true
		}
	}
	if err := d.number(wanted, have); err != nil {
		return nil, err
	}

	counters := make(map[string]Counters, len(wanted))
	for _, c := range wanted {
		want := d.encode(c)
		old := have[want.Handle]
		delete(have, want.Handle)
		if old == nil {
			delete(d.queues, want.Handle)
		} else {
			counters[c.Name] = countersOf(old)
		}
		if old == nil || differs(old, want, c.Queue > 0) {
			if err := d.nl.ClassReplace(want); err != nil {
				return nil, d.explain("set the class of "+c.Name, "sch_htb", err)
			}
		}
		if c.Queue > 0 {
			if err := d.limitQueue(now, want.Handle, c.Queue); err != nil {
				return nil, err
			}
		}
	}
	d.retired = d.retired[:0]
	for handle, class := range have {
		if !parents[handle] && countersOf(class).Backlog == 0 {
			d.retired = append(d.retired, handle)
		}
	}
	return counters, nil
}

// Sweep deletes the unwanted classes that had drained by the last Sync. The
// classifier must have stopped sending packets to them before that Sync.
func (d *Device) Sweep() (err error) {
	for _, handle := range d.retired {
		class := &netlink.GenericClass{ClassAttrs: netlink.ClassAttrs{LinkIndex: d.link.Attrs().Index, Handle: handle}, ClassType: "htb"}
		err = errors.Join(err, d.explain("delete a class", "sch_htb", d.nl.ClassDel(class)))
		delete(d.queues, handle)
	}
	d.retired = d.retired[:0]
	return err
}

// number gives each new class the lowest number that is free.
func (d *Device) number(wanted []htb.Class, have map[uint32]*netlink.HtbClass) error {
	minors, taken := make(map[string]uint16, len(wanted)), make(map[uint16]bool, len(wanted))
	for _, minor := range d.minors {
		taken[minor] = true
	}
	next := firstFreeMinor
	for _, c := range wanted {
		minor := max(fixedMinors[c.Name], d.minors[c.Name])
		for ; minor == 0; next++ {
			if next > math.MaxUint16 {
				return errors.New("the policy needs more HTB classes than the 65,535 that an interface can have")
			}
			if !taken[uint16(next)] && have[netlink.MakeHandle(major, uint16(next))] == nil {
				minor = uint16(next)
			}
		}
		minors[c.Name] = minor
	}
	d.minors = minors
	return nil
}

func (d *Device) encode(c htb.Class) *netlink.HtbClass {
	attrs := netlink.ClassAttrs{LinkIndex: d.link.Attrs().Index, Handle: d.Handle(c.Name), Parent: netlink.HANDLE_ROOT}
	if c.Parent != "" {
		attrs.Parent = d.Handle(c.Parent)
	}
	htbAttrs := netlink.HtbClassAttrs{
		Rate: encodeRate(c.Rate), Ceil: encodeRate(c.Ceil),
		Buffer: encodeBurst(c.Burst.Scale(float64(c.Rate)/float64(c.Ceil)), c.Rate), Cbuffer: encodeBurst(c.Burst, c.Ceil),
		Quantum: uint32(c.Quantum), Prio: 1,
	}
	if c.Urgent {
		htbAttrs.Prio = 0
	}
	return netlink.NewHtbClass(attrs, htbAttrs)
}

// encodeRate avoids the rates whose low 32 bits, in bytes, are 0: the kernel takes those for no rate.
func encodeRate(r units.Rate) uint64 {
	if uint32(r/8) == 0 {
		r += 8
	}
	return uint64(r)
}

// encodeBurst keeps a burst within the time that HTB can count, and above 0, which means a default.
func encodeBurst(burst units.Size, r units.Rate) uint32 {
	return uint32(max(min(burst, r.Over(30*time.Second), math.MaxInt32), 1))
}

// differs ignores what the kernel lets only a leaf change.
func differs(old, want *netlink.HtbClass, leaf bool) bool {
	return old.Rate != want.Rate || old.Ceil != want.Ceil || old.Buffer != want.Buffer || old.Cbuffer != want.Cbuffer ||
		leaf && (old.Quantum != want.Quantum || old.Prio != want.Prio)
}

func countersOf(c *netlink.HtbClass) Counters {
	s := c.Statistics
	if s == nil {
		return Counters{}
	}
	return Counters{Bytes: s.Basic.Bytes, Drops: s.Queue.Drops, Backlog: units.Size(s.Queue.Backlog)}
}
