package pipeline

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/units"
)

// Table mirrors a switch's flows, groups and meters, and knows which are Parley's.
type Table struct {
	flows    mirror
	lanes    []lane.ID // those that flows count, after a zero one
	pass     uint32    // counts Loads and Reconciles
	meters   meters
	groups   groups
	loaded   bool
	wasShort bool // at the last Load, which was then a recent one
	settled  settled

	// Short is true if some lane has no meter, so that flows must do the counting.
	Short bool
	// Offered tells what has lately come to a lane's meters, dropped or not.
	Offered func(lane.ID) units.Rate
}

// NewTable returns the mirror of a switch that can hold so many meters. Load must come next.
func NewTable(maxMeters uint32) *Table {
	return &Table{
		flows: mirror{index: map[uint32]int32{}}, meters: meters{max: maxMeters, own: map[uint32]Slot{}, set: map[uint32]setting{}},
		Offered: func(lane.ID) units.Rate { return 0 },
	}
}

// Load replaces the mirror with what the switch reports. The first call needs
// the flows of all tables, to see which meters others use; later ones need Parley's.
// It calls count for each flow that has to count a lane's traffic, with the bytes since the last Load.
func (t *Table) Load(now time.Time, flows []openflow.FlowStats, configured []openflow.Meter, allGroups []openflow.Group, count func(lane.ID, uint64)) {
	t.pass++
	for i := range flows {
		f := &flows[i]
		e := t.flows.find(&f.FlowKey)
		if e == nil {
			e = t.flows.add(&f.FlowKey)
		}
		if !owns(&f.Flow) {
			e.lane = 0
		} else if t.wasShort && e.lane != 0 && f.Bytes > e.bytes {
			count(t.lanes[e.lane], f.Bytes-e.bytes)
		}
		// Some switches keep a flow's age when it is renewed.
		e.body, e.added, e.pass, e.bytes = bodyOf(&f.Flow), max(uint32(now.Add(-f.Age).Unix()), e.added), t.pass, f.Bytes
	}
	t.flows.prune(func(e *entry) bool { return e.pass != t.pass })
	t.groups = loadGroups(allGroups)
	t.meters.load(configured)
	if !t.loaded {
		t.meters.claim(flows)
	}
	t.loaded, t.wasShort, t.settled = true, t.Short, settled{}
}

// InUse returns table 0, and the others in which Parley has flows.
func (t *Table) InUse() []uint8 {
	tables := []uint8{txTable}
	for _, e := range t.flows.entries {
		if table := t.flows.keyOf(&e).Table(); e.own && !slices.Contains(tables, table) {
			tables = append(tables, table)
		}
	}
	return tables
}

// Slot returns what a meter is for, if it is one of Parley's and in use.
func (t *Table) Slot(meter uint32) (Slot, bool) {
	slot := t.meters.own[meter]
	return slot, slot != Slot{}
}

// Changes are batches of messages. Each must be done before the next is sent.
type Changes struct {
	Meters, Groups, Flows, Cleanup []openflow.Message
	// Again is when the same plan needs more, if it does.
	Again time.Time
	// Warnings tell what the switch will still not do as planned.
	Warnings []string
}

func (c *Changes) againBy(at time.Time) {
	if !at.IsZero() && (c.Again.IsZero() || at.Before(c.Again)) {
		c.Again = at
	}
}

// Reconcile returns what brings the switch to the plan, and takes it as done.
// New flows go in before old ones come out, so that every packet finds one.
func (t *Table) Reconcile(now time.Time, plan Plan) (c Changes) {
	if t.settled.hasFlowsOf(now, plan) {
		return t.retune(now, plan)
	}
	w := want(plan)
	defer spare.Put(w)
	t.Short = t.meters.fit(w)
	t.meters.adopt(w.flows, t.flows.find)
	ids := t.meters.reconcile(now, w.meters, t.Offered, &c)
	t.groups.reconcile(w.flows, &c)
	c.Warnings = w.warnings
	if len(plan.Limits) > 0 {
		c.againBy(now.Add(renewAfter))
	}
	t.reconcileFlows(now, w.flows, ids, &c)
	t.settled = (settled{})
	if !t.Short && len(ids) == len(w.meters) {
		t.settled = settled{plan, now, c.Warnings, nil}
		for _, m := range w.meters {
			if m.slot.Live {
				t.settled.live = append(t.settled.live, liveMeter{m.slot.Lane, ids[m.slot]})
			}
		}
	}
	return c
}

func (t *Table) reconcileFlows(now time.Time, flows []wantedFlow, ids map[Slot]uint32, c *Changes) {
	var added []*openflow.Flow
	var taken int
	t.lanes = append(t.lanes[:0], lane.ID{})
	t.pass++
	for i := range flows {
		f := &flows[i]
		if i > 0 && f.slot == flows[i-1].slot {
			f.Meter = flows[i-1].Meter
		} else {
			f.Meter = ids[f.slot]
		}
		have := t.flows.find(&f.FlowKey)
		switch {
		case (f.slot.Live || f.Priority == priorityControl) && f.Meter == 0:
			continue
		case have == nil:
			have = t.flows.add(&f.FlowKey)
		case !have.own:
			taken++
			continue
		}
		if have.body != bodyOf(&f.Flow) || f.slot.Live && now.Sub(time.Unix(int64(have.added), 0)) >= renewAfter {
			added, have.body, have.added = append(added, &f.Flow), bodyOf(&f.Flow), uint32(now.Unix())
		}
		have.pass, have.lane = t.pass, 0
		if t.Short && f.lane != (lane.ID{}) {
			have.lane, t.lanes = uint32(len(t.lanes)), append(t.lanes, f.lane)
		}
	}
	// A table is filled before the one that leads to it.
	slices.SortStableFunc(added, func(a, b *openflow.Flow) int {
		return cmp.Or(cmp.Compare(b.Table, a.Table), cmp.Compare(b.Priority, a.Priority))
	})
	for _, f := range added {
		c.Flows = append(c.Flows, openflow.AddFlow(*f))
	}
	var deletions []openflow.Message
	t.flows.prune(func(e *entry) (gone bool) {
		gone = e.pass != t.pass && e.own
		if gone {
			deletions = append(deletions, openflow.DeleteFlow(t.flows.keyOf(e).Key(), Cookie))
		}
		return gone
	})
	// Deleting a meter or a group takes its flows along, so the order of these does not matter.
	c.Cleanup = append(deletions, c.Cleanup...)
	if taken > 0 {
		c.Warnings = append(c.Warnings, fmt.Sprintf("%d of Parley's flows are left out: others' flows have the same priority and match", taken))
	}
}
