package pipeline

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/units"
)

const (
	// burstTime is the least that lets one TCP flow come near a meter's rate.
	burstTime = 200 * time.Millisecond
	minBurst  = 20 * units.KB
	// tolerance spares a live meter small changes, each of which would refill its bucket.
	tolerance = 0.03
	// A meter has no cookie. Parley's have ids from the top down, and a burst
	// in kbit that ends in these two digits.
	burstMark = 61
)

type meters struct {
	max  uint32
	have map[uint32]openflow.Meter
	own  map[uint32]Slot // a zero Slot marks one of Parley's that has no purpose yet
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
		if owns(f.Flow) {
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
func (m *meters) adopt(flows []wantedFlow, have map[openflow.FlowKey]entry) {
	served := map[Slot]bool{{}: true}
	for _, slot := range m.own {
		served[slot] = true
	}
	for _, f := range flows {
		if served[f.slot] {
			continue
		}
		id := have[f.FlowKey].Meter
		if slot, own := m.own[id]; own && slot == (Slot{}) {
			m.own[id], served[f.slot] = f.slot, true
		}
	}
}

// reconcile adds its changes to c, and returns the meter of each slot that gets one.
func (m *meters) reconcile(wanted []wantedMeter, c *Changes) map[Slot]uint32 {
	wanted = m.fit(wanted, c)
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
		meter := w.encode(id)
		switch have, exists := m.have[id]; {
		case !exists:
			c.Meters = append(c.Meters, openflow.AddMeter(meter))
		case have == meter || w.slot.Live && near(have.Rate, meter.Rate) && near(have.Burst, meter.Burst):
			meter = have
		default:
			c.Meters = append(c.Meters, openflow.ModifyMeter(meter))
		}
		ids[w.slot], m.own[id], m.have[id] = id, w.slot, meter
	}
	for id, slot := range m.own {
		if ids[slot] != id {
			c.Cleanup = append(c.Cleanup, openflow.DeleteMeter(id))
			delete(m.own, id)
			delete(m.have, id)
		}
	}
	return ids
}

// fit returns the meters for which the switch has room. Meters that only count
// are of use if every lane has one.
func (m *meters) fit(wanted []wantedMeter, c *Changes) []wantedMeter {
	room := int(m.max)
	for id := range m.have {
		if _, own := m.own[id]; !own && id <= m.max {
			room--
		}
	}
	if len(wanted) <= room {
		return wanted
	}
	limits := slices.DeleteFunc(slices.Clone(wanted), func(w wantedMeter) bool { return w.need == counting })
	if len(limits) > room {
		c.Warnings = append(c.Warnings, fmt.Sprintf("%d limits need a meter, and the switch has room for %d", len(limits), room))
	}
	slices.SortStableFunc(limits, func(a, b wantedMeter) int { return cmp.Compare(a.need, b.need) })
	return limits[:min(len(limits), room)]
}

func (w wantedMeter) encode(id uint32) openflow.Meter {
	const most = math.MaxUint32 - 100
	burst := min(max(w.rate.Over(burstTime), w.burst, minBurst)/125, most)
	return openflow.Meter{ID: id, Rate: uint32(min(max(w.rate/units.Kbit, 1), most)), Burst: uint32(burst - burst%100 + burstMark)}
}

func near(have, want uint32) bool {
	return math.Abs(float64(have)-float64(want)) <= tolerance*float64(want)
}
