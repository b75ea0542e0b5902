package pipeline

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
)

// loadFlows is the part of Load that mirrors and counts flows.
func (t *Table) loadFlows(now time.Time, flows []openflow.FlowStats, count func(lane.ID, uint64)) {
	t.pass++
	for i := range flows {
		f := &flows[i]
		e := t.flows.find(&f.FlowKey)
		if e == nil {
			e = t.flows.add(&f.FlowKey)
		}
		if !isOwn(&f.Flow) {
			e.lane = noLane
		}
		if t.countedByFlows && e.lane != noLane && f.Bytes > e.bytes {
			count(t.lanes[e.lane], f.Bytes-e.bytes)
		}
		e.body = bodyOf(&f.Flow)
		e.bytes = f.Bytes
		e.pass = t.pass
		// Some switches keep a flow's age when it is renewed, so the later time is the true one.
		e.added = max(e.added, uint32(now.Add(-f.Age).Unix()))
	}
	if t.wasFull {
		t.learnCapacity()
		t.wasFull = false
	}
	t.flows.prune(func(e *entry) bool { return e.pass != t.pass })
}

// reconcileFlows adds the changes of flows to c, and warns in l of the flows that it must leave out.
func (t *Table) reconcileFlows(now time.Time, l *layout, meterIDs map[Slot]uint32, c *Changes) {
	assignMeters(l.flows, meterIDs)
	t.pass++
	toWrite, conflicts := t.enterFlows(now, l.flows)
	slices.SortStableFunc(toWrite, writeOrder)
	for _, f := range toWrite {
		if f.forwards() {
			c.Forwarding = append(c.Forwarding, openflow.AddFlow(f.Flow))
		} else {
			c.Flows = append(c.Flows, openflow.AddFlow(f.Flow))
		}
	}
	t.removeUnwantedFlows(c)
	if conflicts > 0 {
		l.warnings = append(l.warnings, fmt.Sprintf("%d of Parley's flows are left out: others' flows have the same priority and match", conflicts))
	}
}

// forwards reports whether packets are lost or flooded without the flow.
func (f *wantedFlow) forwards() bool { return f.rank <= rankGateway }

// writeOrder puts the flows that forward first, and of those a table before the one that leads to it. The others
// go by rank, since tables may share their room unannounced. A rule is written before the later ones that it must win over.
func writeOrder(a, b *wantedFlow) int {
	byPriority := cmp.Compare(b.Priority, a.Priority)
	if a.forwards() && b.forwards() {
		return cmp.Or(cmp.Compare(b.Table, a.Table), cmp.Compare(a.rank, b.rank), byPriority)
	}
	return cmp.Or(cmp.Compare(a.rank, b.rank), cmp.Compare(a.Table, b.Table), byPriority)
}

// assignMeters gives each flow the meter of its slot, or 0. Adjacent flows often share a slot, which saves a lookup.
func assignMeters(flows []wantedFlow, meterIDs map[Slot]uint32) {
	for i := range flows {
		f := &flows[i]
		if i > 0 && f.slot == flows[i-1].slot {
			f.Meter = flows[i-1].Meter
		} else {
			f.Meter = meterIDs[f.slot]
		}
	}
}

// enterFlows puts the wanted flows in the mirror, marked with the current pass. It returns those that
// are new, changed or due for renewal, and the number whose key belongs to another's flow.
func (t *Table) enterFlows(now time.Time, flows []wantedFlow) (toWrite []*wantedFlow, conflicts int) {
	t.lanes = append(t.lanes[:0], lane.ID{})
	for i := range flows {
		f := &flows[i]
		// With no meter, a live flow would lift the static cap, and a control flow would let anyone bypass the limits.
		needsMeter := f.slot.Live || f.isControl && f.slot != (Slot{})
		if needsMeter && f.Meter == 0 {
			continue
		}
		e := t.flows.find(&f.FlowKey)
		switch {
		case e == nil:
			e = t.flows.add(&f.FlowKey)
		case !e.own:
			conflicts++
			continue
		case e.pass == t.pass: // two rules of a service have come to the same match
			continue
		}
		renewalDue := f.slot.Live && e.age(now) >= renewAfter
		if wanted := bodyOf(&f.Flow); e.body != wanted || renewalDue {
			toWrite = append(toWrite, f)
			e.body = wanted
			e.added = uint32(now.Unix())
		}
		e.pass = t.pass
		e.lane = noLane
		if t.CountsByFlows && f.slot != (Slot{}) {
			e.lane = uint32(len(t.lanes))
			t.lanes = append(t.lanes, f.lane)
		}
	}
	return toWrite, conflicts
}

// removeUnwantedFlows takes Parley's flows that the current pass has not marked out of the mirror, and adds their deletions to c.
func (t *Table) removeUnwantedFlows(c *Changes) {
	var oldAndNew [math.MaxUint8 + 1]int
	for i := range t.flows.entries {
		oldAndNew[t.flows.keyOf(&t.flows.entries[i]).Table()]++
	}
	var last []openflow.Message
	t.flows.prune(func(e *entry) (gone bool) {
		if !e.own || e.pass == t.pass {
			return false
		}
		key := t.flows.keyOf(e).Key()
		if oldAndNew[key.Table] > t.capacity[key.Table] {
			c.MakeRoom = append(c.MakeRoom, openflow.DeleteFlow(key, Cookie))
		} else {
			last = append(last, openflow.DeleteFlow(key, Cookie))
		}
		return true
	})
	// Deleting a meter or a group takes its flows along, so the order of the deletions does not matter.
	c.Cleanup = append(last, c.Cleanup...)
}
