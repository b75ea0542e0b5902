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

type meters struct {
	max  uint32
	have map[uint32]openflow.Meter
	own  map[uint32]Slot // a zero Slot marks one of Parley's that has no purpose yet
	set  map[uint32]setting
}

func (m *meters) load(configured []openflow.Meter) {
	m.have = make(map[uint32]openflow.Meter, len(configured))
	for _, meter := range configured {
		m.have[meter.ID] = meter
	}
}

// claim finds the meters of an earlier connection. No flow of another's uses
// them, and they show two of three signs, since a hand may have changed one.
func (m *meters) claim(flows []openflow.FlowStats) {
	ours, theirs := map[uint32]bool{}, map[uint32]bool{}
	for _, f := range flows {
		if owns(&f.Flow) {
			ours[f.Meter] = true
		} else {
			theirs[f.Meter] = true
		}
	}
	for id, meter := range m.have {
		used, high, marked := ours[id], id > m.max/2, meter.Burst%100 == burstMark
		if !theirs[id] && (used && (high || marked) || high && marked) {
			m.own[id] = Slot{}
		}
	}
}

// adopt gives each claimed meter the purpose of a wanted flow that already uses it.
func (m *meters) adopt(flows []wantedFlow, find func(*openflow.FlowKey) *entry) {
	if !m.hasUnemployed() {
		return
	}
	served := make(map[Slot]bool, len(m.own))
	for _, slot := range m.own {
		served[slot] = true
	}
	for i := range flows {
		f := &flows[i]
		if served[f.slot] {
			continue
		}
		if have := find(&f.FlowKey); have != nil {
			if slot, own := m.own[have.Meter]; own && slot == (Slot{}) {
				m.own[have.Meter], served[f.slot] = f.slot, true
			}
		}
	}
}

func (m *meters) hasUnemployed() bool {
	for _, slot := range m.own {
		if slot == (Slot{}) {
			return true
		}
	}
	return false
}

// reconcile adds its changes to c, and returns the meter of each slot that gets one.
func (m *meters) reconcile(now time.Time, wanted []wantedMeter, offered func(lane.ID) units.Rate, c *Changes) map[Slot]uint32 {
	current := make(map[Slot]uint32, len(m.own))
	for id, slot := range m.own {
		current[slot] = id
	}
	ids, next := make(map[Slot]uint32, len(wanted)), m.max
	for _, w := range wanted {
		id := current[w.slot]
		for ; id == 0 && next > 0; next-- {
			_, exists := m.have[next]
			if _, own := m.own[next]; !exists && !own {
				id = next
			}
		}
		if id == 0 {
			continue // this round's cleanup frees one
		}
		m.put(now, id, w, offered(w.slot.Lane), c)
		ids[w.slot] = id
	}
	for id, slot := range m.own {
		if ids[slot] != id {
			c.Cleanup = append(c.Cleanup, openflow.DeleteMeter(id))
			delete(m.own, id)
			delete(m.have, id)
			delete(m.set, id)
		}
	}
	return ids
}

func (m *meters) put(now time.Time, id uint32, w wantedMeter, offered units.Rate, c *Changes) {
	have, exists := m.have[id]
	have.ID = id
	set := w.next(now, have, m.set[id], offered)
	if !exists {
		c.Meters = append(c.Meters, openflow.AddMeter(set.Meter))
	} else if set.Meter != have {
		c.Meters = append(c.Meters, openflow.ModifyMeter(set.Meter))
	}
	c.againBy(set.recheck)
	m.own[id], m.have[id] = w.slot, set.Meter
	if w.slot.Live {
		m.set[id] = set
	}
}

// fit cuts the wanted meters down to those for which the switch has room, and
// reports whether it had to. Meters that only count go first, since they are of
// use only if every lane has one. Then the hosts of each service share one.
func (m *meters) fit(w *wanted) (short bool) {
	room := int(m.max)
	for id := range m.have {
		if _, own := m.own[id]; !own && id <= m.max {
			room--
		}
	}
	if len(w.meters) <= room {
		return false
	}
	w.meters = slices.DeleteFunc(w.meters, func(w wantedMeter) bool { return w.need == counting })
	switch needed := len(w.meters); {
	case room <= 0:
		w.warnings = append(w.warnings, "it is count-only: it has no meters, so it holds no host to its share")
	case needed > room:
		w.shareMeters()
		w.warnings = append(w.warnings, fmt.Sprintf("it has room for %d meters, too few for one to each limit, so the hosts of a service share one", room))
		if len(w.meters) > room {
			w.warnings = append(w.warnings, "even so, some services have no meter")
		}
	}
	slices.SortStableFunc(w.meters, func(a, b wantedMeter) int { return cmp.Compare(a.need, b.need) })
	w.meters = w.meters[:max(min(len(w.meters), room), 0)]
	return true
}

// shareMeters gives the like lanes of all hosts one meter, at the sum of their rates.
func (w *wanted) shareMeters() {
	shared, index := map[Slot]Slot{}, map[Slot]int{}
	var merged []wantedMeter
	for _, meter := range w.meters {
		own := meter.slot
		meter.slot.Lane.Host = ""
		if i, exists := index[meter.slot]; exists {
			merged[i].rate, merged[i].exact = merged[i].rate.Add(meter.rate), merged[i].exact && meter.exact
		} else {
			index[meter.slot], merged = len(merged), append(merged, meter)
		}
		shared[own] = meter.slot
	}
	w.meters = merged
	for i := range w.flows {
		w.flows[i].slot = cmp.Or(shared[w.flows[i].slot], w.flows[i].slot)
	}
}
