package pipeline

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/units"
)

// Table mirrors a switch's flows, groups and meters, and knows which are Parley's.
type Table struct {
	flows    map[openflow.Packed]*entry
	pass     uint32 // counts Loads and Reconciles
	key      []byte // scratch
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

// An entry is a flow without its key, which is most of it.
type entry struct {
	body
	added int64  // in Unix seconds
	pass  uint32 // the last that kept it
	bytes uint64
	lane  *lane.ID // whose traffic it counts, if the Table is Short
}

type body struct {
	openflow.Instructions
	cookie                   uint64
	idleTimeout, hardTimeout uint16
}

func bodyOf(f *openflow.Flow) body {
	return body{f.Instructions, f.Cookie, f.IdleTimeout, f.HardTimeout}
}

// NewTable returns the mirror of a switch that can hold so many meters. Load must come next.
func NewTable(maxMeters uint32) *Table {
	return &Table{
		flows: map[openflow.Packed]*entry{}, meters: meters{max: maxMeters, own: map[uint32]Slot{}, set: map[uint32]setting{}},
		Offered: func(lane.ID) units.Rate { return 0 },
	}
}

// find returns nil if there is no such flow.
func (t *Table) find(key *openflow.FlowKey) *entry {
	t.key = key.Pack(t.key[:0])
	return t.flows[openflow.Packed(t.key)]
}

func (t *Table) add(key *openflow.FlowKey) *entry {
	e := new(entry)
	t.flows[openflow.Packed(key.Pack(t.key[:0]))] = e
	return e
}

// Load replaces the mirror with what the switch reports. The first call needs
// the flows of all tables, to see which meters others use; later ones need Parley's.
// It calls count for each flow that has to count a lane's traffic, with the bytes since the last Load.
func (t *Table) Load(now time.Time, flows []openflow.FlowStats, configured []openflow.Meter, allGroups []openflow.Group, count func(lane.ID, uint64)) {
	t.pass++
	for i := range flows {
		f := &flows[i]
		e := t.find(&f.FlowKey)
		if e == nil {
			e = t.add(&f.FlowKey)
		}
		if t.wasShort && e.lane != nil && f.Bytes > e.bytes {
			count(*e.lane, f.Bytes-e.bytes)
		}
		// Some switches keep a flow's age when it is renewed.
		e.body, e.added, e.pass, e.bytes = bodyOf(&f.Flow), max(now.Unix()-int64(f.Age/time.Second), e.added), t.pass, f.Bytes
	}
	maps.DeleteFunc(t.flows, func(_ openflow.Packed, e *entry) bool { return e.pass != t.pass })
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
	for key, f := range t.flows {
		if owns(key.Table(), f.cookie) && !slices.Contains(tables, key.Table()) {
			tables = append(tables, key.Table())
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

// Reconcile returns what brings the switch to the plan, and takes it as done.
// New flows go in before old ones come out, so that every packet finds one.
func (t *Table) Reconcile(now time.Time, plan Plan) (c Changes) {
	if t.settled.hasFlowsOf(now, plan) {
		return t.retune(now, plan)
	}
	w := want(plan, len(t.flows))
	t.Short = t.meters.fit(w)
	t.meters.adopt(w.flows, t.find)
	ids := t.meters.reconcile(now, w.meters, t.Offered, &c)
	t.groups.reconcile(w.flows, &c)
	c.Warnings = w.warnings
	t.reconcileFlows(now, w.flows, ids, &c)
	if t.settled = (settled{}); !t.Short && len(ids) == len(w.meters) {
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
	t.pass++
	for i := range flows {
		f := &flows[i]
		f.Meter = ids[f.slot]
		have := t.find(&f.FlowKey)
		switch {
		case (f.slot.Live || f.Priority == priorityControl) && f.Meter == 0:
			continue
		case have == nil:
			have = t.add(&f.FlowKey)
		case !owns(f.Table, have.cookie):
			taken++
			continue
		}
		if have.body != bodyOf(&f.Flow) || f.slot.Live && now.Sub(time.Unix(have.added, 0)) > liveTimeout/3 {
			added, have.body, have.added = append(added, &f.Flow), bodyOf(&f.Flow), now.Unix()
		}
		if have.pass, have.lane = t.pass, nil; t.Short && f.lane != (lane.ID{}) {
			have.lane = new(f.lane)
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
	for key, have := range t.flows {
		if have.pass != t.pass && owns(key.Table(), have.cookie) {
			deletions = append(deletions, openflow.DeleteFlow(key.Key(), Cookie))
			delete(t.flows, key)
		}
	}
	// Deleting a meter or a group takes its flows along, so the order of these does not matter.
	if c.Cleanup = append(deletions, c.Cleanup...); taken > 0 {
		c.Warnings = append(c.Warnings, fmt.Sprintf("%d of Parley's flows are left out: others' flows have the same priority and match", taken))
	}
}

func owns(table uint8, cookie uint64) bool { return cookie == Cookie && table < Tables }
