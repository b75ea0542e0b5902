package pipeline

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/units"
)

// Table mirrors a switch's flows, groups and meters, and knows which are Parley's.
type Table struct {
	flows   map[openflow.FlowKey]entry
	meters  meters
	groups  groups
	loaded  bool
	settled settled

	// Lanes tells whose traffic each of Parley's flows counts, as of the last Reconcile, if Short.
	Lanes map[openflow.FlowKey]lane.ID
	// Short is true if some lane has no meter, so that flows must do the counting.
	Short bool
	// Offered is what has lately come to each lane's meters, dropped or not. The caller keeps it.
	Offered map[lane.ID]units.Rate
}

// An entry is a flow without its key, which is most of it.
type entry struct {
	body
	added int64 // in Unix seconds
}

type body struct {
	openflow.Instructions
	cookie                   uint64
	idleTimeout, hardTimeout uint16
}

func bodyOf(f openflow.Flow) body {
	return body{f.Instructions, f.Cookie, f.IdleTimeout, f.HardTimeout}
}

// NewTable returns the mirror of a switch that can hold so many meters. Load must come next.
func NewTable(maxMeters uint32) *Table {
	return &Table{meters: meters{max: maxMeters, own: map[uint32]Slot{}, set: map[uint32]setting{}}}
}

// Load replaces the mirror with what the switch reports. The first call needs
// the flows of all tables, to see which meters others use; later ones need Parley's.
func (t *Table) Load(now time.Time, flows []openflow.FlowStats, configured []openflow.Meter, allGroups []openflow.Group) {
	before := t.flows
	t.flows = make(map[openflow.FlowKey]entry, len(flows))
	for _, f := range flows {
		// Some switches keep a flow's age when it is renewed.
		t.flows[f.FlowKey] = entry{bodyOf(f.Flow), max(now.Add(-f.Age).Unix(), before[f.FlowKey].added)}
	}
	t.groups = loadGroups(allGroups)
	t.meters.load(configured)
	if !t.loaded {
		t.meters.claim(flows)
	}
	t.loaded, t.settled = true, settled{}
}

// InUse returns table 0, and the others in which Parley has flows.
func (t *Table) InUse() []uint8 {
	tables := []uint8{txTable}
	for key, f := range t.flows {
		if owns(key, f.cookie) && !slices.Contains(tables, key.Table) {
			tables = append(tables, key.Table)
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
	w := want(plan)
	// A table is filled before the one that leads to it.
	slices.SortStableFunc(w.flows, func(a, b wantedFlow) int {
		return cmp.Or(cmp.Compare(b.Table, a.Table), cmp.Compare(b.Priority, a.Priority))
	})
	t.Short = t.meters.fit(w)
	t.meters.adopt(w.flows, t.flows)
	ids := t.meters.reconcile(now, w.meters, t.Offered, &c)
	t.groups.reconcile(w.flows, &c)
	c.Warnings = w.warnings

	t.Lanes = map[openflow.FlowKey]lane.ID{}
	kept, taken := make(map[openflow.FlowKey]bool, len(w.flows)), 0
	for _, f := range w.flows {
		f.Meter = ids[f.slot]
		have, exists := t.flows[f.FlowKey]
		switch {
		case (f.slot.Live || f.Priority == priorityControl) && f.Meter == 0:
			continue
		case exists && !owns(f.FlowKey, have.cookie):
			taken++
			continue
		case have.body != bodyOf(f.Flow) || f.slot.Live && now.Sub(time.Unix(have.added, 0)) > liveTimeout/3:
			c.Flows = append(c.Flows, openflow.AddFlow(f.Flow))
			t.flows[f.FlowKey] = entry{bodyOf(f.Flow), now.Unix()}
		}
		if kept[f.FlowKey] = true; t.Short && f.lane != (lane.ID{}) {
			t.Lanes[f.FlowKey] = f.lane
		}
	}
	var deletions []openflow.Message
	for key, have := range t.flows {
		if owns(key, have.cookie) && !kept[key] {
			deletions = append(deletions, openflow.DeleteFlow(key, Cookie))
			delete(t.flows, key)
		}
	}
	// Deleting a meter or a group takes its flows along, so the order of these does not matter.
	c.Cleanup = append(deletions, c.Cleanup...)
	if taken > 0 {
		c.Warnings = append(c.Warnings, fmt.Sprintf("%d of Parley's flows are left out: others' flows have the same priority and match", taken))
	}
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

func owns(key openflow.FlowKey, cookie uint64) bool { return cookie == Cookie && key.Table < Tables }
