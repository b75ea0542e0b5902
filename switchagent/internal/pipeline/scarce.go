package pipeline

import (
	"cmp"
	"fmt"
	"slices"
)

// fitMeters cuts the wanted meters down to the room that the switch has, and reports whether it had to.
// Meters that only count go first, since they are of use only if every lane has one.
// Then the hosts of each service share a meter, and last the meters of the less needed kind go.
func (l *layout) fitMeters(room int) (cut bool) {
	if len(l.meters) <= room {
		return false
	}
	l.meters = slices.DeleteFunc(l.meters, func(m wantedMeter) bool { return m.kind == countOnly })
	// With no meter, these would let anyone bypass the limits.
	l.flows = slices.DeleteFunc(l.flows, func(f wantedFlow) bool { return f.isControl })
	switch {
	case room <= 0:
		l.warnings = append(l.warnings, "it is count-only: it has no meters, so it holds no host to its share")
	case len(l.meters) > room:
		l.shareMeters()
		l.warnings = append(l.warnings, fmt.Sprintf("it has room for %d meters, too few for one to each limit, so the hosts of a service share one", room))
		if len(l.meters) > room {
			l.warnings = append(l.warnings, "even so, some services have no meter")
		}
	}
	slices.SortStableFunc(l.meters, func(a, b wantedMeter) int { return cmp.Compare(a.kind, b.kind) })
	kept := min(len(l.meters), max(room, 0))
	l.meters = l.meters[:kept]
	return true
}

// shareMeters merges the meters whose slots differ only in their host. The merged meter has the sum of their rates.
func (l *layout) shareMeters() {
	var merged []wantedMeter
	index := map[Slot]int{}       // where in merged a shared slot is
	sharedSlot := map[Slot]Slot{} // what has become of each host's slot
	for _, meter := range l.meters {
		hostSlot := meter.slot
		meter.slot.Lane.Host = ""
		sharedSlot[hostSlot] = meter.slot
		if i, exists := index[meter.slot]; exists {
			merged[i].rate = merged[i].rate.Add(meter.rate)
			merged[i].exact = merged[i].exact && meter.exact
		} else {
			index[meter.slot] = len(merged)
			merged = append(merged, meter)
		}
	}
	l.meters = merged
	for i := range l.flows {
		if shared, ok := sharedSlot[l.flows[i].slot]; ok {
			l.flows[i].slot = shared
		}
	}
}
