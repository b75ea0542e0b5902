package simulator

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

const (
	// judged is the end of a phase, in which the promises must hold. All before it is the time to settle.
	judged = 2 * time.Second

	// A cap may be exceeded by the change that a grant may lag by.
	capTolerance = 1.05
	// This part of a guarantee is enough. The metrics count a service with less as starved.
	guaranteeTolerance = 0.9
	// A limit is used up from this part on. Each flow that is held back elsewhere keeps up to 15% of room that it does not use.
	usedUp = 0.85
	// steadyWithin is how far a flow's rate may move from one second to the next.
	steadyWithin = 0.1
	// negligible is a rate too small to judge.
	negligible = units.Mbit
)

// A place is one direction of a host, of a rack or of the fabric, with the flows that count there.
type place struct {
	name      string
	view      *policy.View
	direction policy.Direction
	capacity  units.Rate
	flows     []*flow
}

func (w *world) places() (places []place) {
	for _, direction := range []policy.Direction{policy.TX, policy.RX} {
		for _, h := range w.hosts {
			places = append(places, place{"host " + h.Name, h.view, direction, h.Capacities()[direction], w.pick(func(f *flow) bool { return f.end(direction) == h })})
		}
		for _, r := range w.policy.Topology.Racks {
			places = append(places, place{"rack " + r.Name, w.policy.OnRack(r), direction, r.Capacities()[direction], w.crossing(r, direction)})
		}
		places = append(places, place{"the fabric", w.policy.OnFabric(), direction, w.policy.Topology.FabricRate, w.pick((*flow).crossesRacks)})
	}
	return places
}

// A verdict is of the end of one phase.
type verdict struct {
	rates, sent map[*flow]units.Rate // the means of what arrived, and of what left
	faults      []string
}

func (v *verdict) fault(format string, args ...any) {
	v.faults = append(v.faults, fmt.Sprintf(format, args...))
}

// judge returns the promises that a phase has broken, given each flow's rate in each step.
func (w *world) judge(history map[Flow][]units.Rate) []string {
	v := &verdict{rates: map[*flow]units.Rate{}, sent: map[*flow]units.Rate{}}
	for _, f := range w.flows {
		end := history[f.Flow][len(history[f.Flow])-int(judged/step):]
		v.rates[f] = mean(end)
		v.sent[f] = mean(f.sentFromRack[len(f.sentFromRack)-len(end):])
		first, second := mean(end[:len(end)/2]), mean(end[len(end)/2:])
		if max(first, second)-min(first, second) > v.rates[f].Scale(steadyWithin)+negligible {
			v.fault("unsteady: %v goes from %v to %v", f.Flow, first, second)
		}
	}
	places := w.places()
	for _, p := range places {
		v.checkCaps(p)
	}
	for _, f := range w.flows {
		if f.UDP == 0 || v.rates[f] < f.UDP.Scale(guaranteeTolerance) {
			v.checkHeldBack(f, places)
		}
	}
	for _, key := range slices.Sorted(maps.Keys(w.warnings)) {
		if code, _, _ := strings.Cut(key, " "); code == "under_reports" {
			v.fault("blame: %s: %s", key, w.warnings[key])
		}
	}
	return v.faults
}

// usage returns that of a service in a place, or of all if service is nil.
func (v *verdict) usage(p place, service *policy.Service) (sum units.Rate) {
	rates := v.rates
	if p.direction == policy.TX {
		rates = v.sent
	}
	for _, f := range p.flows {
		if f.service.IsWithin(service) {
			sum += rates[f]
		}
	}
	return sum
}

// limit returns the max of a service in a place, or the place's capacity if service is nil.
func (p place) limit(service *policy.Service) units.Rate {
	if service == nil {
		return p.capacity
	}
	return p.view.Share(service, p.direction).Max
}

func (v *verdict) checkCaps(p place) {
	for _, service := range append([]*policy.Service{nil}, p.view.Services...) {
		if usage, limit := v.usage(p, service), p.limit(service); usage > limit.Scale(capTolerance).Add(negligible) {
			v.fault("cap: %v passes a %v limit of %v on %s", usage, p.direction, limit, p.name)
		}
	}
}

// outOfTurn names a sibling of a lower priority that has well more than its guarantee, or returns "".
func (v *verdict) outOfTurn(p place, service *policy.Service) string {
	priority := p.view.Share(service, p.direction).Priority
	for _, sibling := range p.view.Services {
		share := p.view.Share(sibling, p.direction)
		if sibling.Parent != service.Parent || share.Priority >= priority {
			continue
		}
		if usage := v.usage(p, sibling); usage > share.Guarantee.Scale(capTolerance).Add(negligible) {
			return fmt.Sprintf("%s has %v of %v on %s, though %s comes first", sibling.Path, usage, p.direction, p.name, service.Path)
		}
	}
	return ""
}

// checkHeldBack is for a flow that wants more. Some limit on its way must be used up, and under that limit it must have its guarantees,
// and no sibling of a lower priority may have more than its own.
func (v *verdict) checkHeldBack(f *flow, places []place) {
	var shortfalls []string
	for _, p := range places {
		if !slices.Contains(p.flows, f) {
			continue
		}
		shortfall := ""
		for service := f.service; ; service = service.Parent {
			if v.usage(p, service) >= p.limit(service).Scale(usedUp) {
				if shortfall == "" {
					return
				}
				shortfalls = append(shortfalls, shortfall)
			}
			if service == nil {
				break
			}
			if usage, guarantee := v.usage(p, service), p.view.Share(service, p.direction).Guarantee; usage < guarantee.Scale(guaranteeTolerance) {
				shortfall = fmt.Sprintf("%s has %v of its %v guarantee of %v on %s", service.Path, usage, p.direction, guarantee, p.name)
			}
			shortfall = cmp.Or(v.outOfTurn(p, service), shortfall)
		}
	}
	if len(shortfalls) > 0 {
		v.fault("guarantee: %v wants more, and %s", f.Flow, shortfalls[0])
		return
	}
	v.fault("idle: %v gets %v, and no limit on its way is used up", f.Flow, v.rates[f])
}
