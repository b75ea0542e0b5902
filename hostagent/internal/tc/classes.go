package tc

import (
	"errors"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/parley-sdn/parley/hostagent/internal/htb"
	"github.com/parley-sdn/parley/hostagent/internal/nic"
	"github.com/parley-sdn/parley/internal/transport/control"
	"github.com/parley-sdn/parley/units"
)

// The classes at the top always have the same numbers.
var fixedMinors = map[string]uint16{htb.NIC: 1, htb.Control: control.Class & 0xffff, htb.Neighbor: 3}

const firstFreeMinor = 0x10

// FixedHandle returns the handle of a class at the top, whether or not it has been made.
func FixedHandle(name string) uint32 { return netlink.MakeHandle(major, fixedMinors[name]) }

// A class is what the kernel is known to have under one handle.
type class struct {
	parent  uint32
	written *netlink.HtbClass
	queue   queue
}

// Handle returns the handle of a wanted class, or 0.
func (d *Device) Handle(name string) uint32 { return d.handles[name] }

// Handles returns those of all wanted classes, for Adopt.
func (d *Device) Handles() map[string]uint32 { return maps.Clone(d.handles) }

// Adopt takes over the classes of an earlier run under their names.
func (d *Device) Adopt(handles map[string]uint32) {
	for name, handle := range handles {
		d.handles[name], d.names[handle] = handle, name
	}
}

// Put adds or changes a class in place, after its parent. It writes only what differs.
func (d *Device) Put(now time.Time, c htb.Class) error {
	handle, err := d.number(c.Name)
	if err != nil {
		return err
	}
	want, have := d.encode(c), d.classes[handle]
	if have == nil {
		have = &class{parent: want.Parent}
	}
	if have.written == nil || differs(have.written, want, c.Queue != htb.Queue{}) {
		if err := d.nl.ClassReplace(want); err != nil {
			return d.explain("set the class of "+c.Name, "sch_htb", err)
		}
		have.written, d.classes[handle] = want, have
	}
	if c.Queue == (htb.Queue{}) {
		return nil
	}
	return d.setQueue(now, handle, &have.queue, c.Queue)
}

// Retire says that a class is no longer wanted. It stays until Sweep finds it drained.
func (d *Device) Retire(name string) {
	delete(d.names, d.handles[name])
	delete(d.handles, name)
}

// Sweep deletes the unwanted classes that have drained, children first. Nothing
// may send packets to them any more. One that was on its way has until the next Sweep.
func (d *Device) Sweep() error {
	if len(d.classes) == len(d.names) {
		return nil
	}
	parents := map[uint32]bool{}
	for _, c := range d.classes {
		parents[c.parent] = true
	}
	doomed := d.doomed
	d.doomed = map[uint32]bool{}
	for _, handle := range slices.Sorted(maps.Keys(d.classes)) {
		d.doomed[handle] = d.names[handle] == "" && !parents[handle]
		if !d.doomed[handle] || !doomed[handle] {
			continue
		}
		counters, err := d.counters(handle)
		if err == nil && counters.Backlog == 0 {
			err = d.nl.ClassDel(&netlink.GenericClass{ClassAttrs: netlink.ClassAttrs{LinkIndex: d.link.Attrs().Index, Handle: handle}, ClassType: "htb"})
			delete(d.classes, handle)
			delete(d.doomed, handle)
		}
		if err != nil {
			return d.explain("delete a class", "sch_htb", err)
		}
	}
	return nil
}

// readClasses replaces what is known of the classes with what the kernel has.
func (d *Device) readClasses(qdiscs map[uint32]netlink.Qdisc) error {
	list, err := nic.RetryDump(func() ([]netlink.Class, error) { return d.nl.ClassList(d.link, netlink.MakeHandle(major, 0)) })
	if err != nil {
		return err
	}
	before := d.classes
	d.classes = make(map[uint32]*class, len(list))
	for _, c := range list {
		found, ok := c.(*netlink.HtbClass)
		if !ok {
			continue
		}
		d.classes[found.Handle] = &class{parent: found.Parent, written: found}
		if q, ok := qdiscs[found.Handle].(*netlink.Tbf); ok && before[found.Handle] != nil && units.Size(q.Limit) == before[found.Handle].queue.Limit {
			d.classes[found.Handle].queue = before[found.Handle].queue
		}
	}
	return nil
}

// number gives a new class the lowest number that is free.
func (d *Device) number(name string) (uint32, error) {
	handle := d.handles[name]
	if fixedMinors[name] != 0 {
		handle = FixedHandle(name)
	}
	for next := firstFreeMinor; handle == 0; next++ {
		if next > math.MaxUint16 {
			return 0, errors.New("the policy needs more HTB classes than the 65,535 that an interface can have")
		}
		if free := netlink.MakeHandle(major, uint16(next)); d.names[free] == "" && d.classes[free] == nil {
			handle = free
		}
	}
	d.handles[name], d.names[handle] = handle, name
	return handle, nil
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
