package simulator

import (
	"cmp"
	"slices"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// In each step, a TCP flow that met no loss grows by a factor: a large one until its first loss, as in slow start.
const (
	firstWindow                 = 4 * units.Mbit
	leastWindow                 = 100 * units.Kbit
	slowStartGrowth, calmGrowth = 4, 1.25
)

// cubicStart is the part of a link that a real CUBIC flow got in each of its first tenths
// of a second, when it started together with a flood behind a queue of 500 kB.
var cubicStart = [...]float64{0.27, 0.13, 0.01, 0.06, 0.14, 0.12}

// A flow is a Flow in progress.
type flow struct {
	Flow
	from, to *host
	service  *policy.Service

	// rate is what is left of it as a step passes it along its way, and in the end what arrives.
	rate units.Rate
	sent units.Rate // by its host, in this step
	// sentFromRack is what passed its rack's switch in each step. That is charged to its sender, whatever becomes of it.
	sentFromRack []units.Rate
	// window is the most that TCP would send.
	window     units.Rate
	hasHadLoss bool
}

func (f *flow) crossesRacks() bool { return f.from.Rack != f.to.Rack }

func (f *flow) end(direction policy.Direction) *host {
	if direction == policy.TX {
		return f.from
	}
	return f.to
}

// lane returns the one that it is charged to at one end.
func (f *flow) lane(direction policy.Direction) lane.ID {
	return lane.ID{Host: f.end(direction).Name, Service: f.Service, Direction: direction, InRack: !f.crossesRacks()}
}

func (w *world) setFlows(wanted []Flow) {
	before := w.flows
	w.flows = nil
	for _, next := range wanted {
		if i := slices.IndexFunc(before, func(f *flow) bool { return f.Flow == next }); i >= 0 {
			w.flows = append(w.flows, before[i])
			continue
		}
		f := &flow{Flow: next, from: w.hostByName[next.From], to: w.hostByName[next.To], service: w.policy.Service(next.Service), window: firstWindow}
		if f.Cubic {
			f.window = f.from.Rates()[policy.TX]
		}
		w.flows = append(w.flows, f)
	}
}

// carryTraffic passes all flows through what lies on their way, in order.
func (w *world) carryTraffic() {
	for _, f := range w.flows {
		f.rate = cmp.Or(f.UDP, f.window)
	}
	for _, h := range w.hosts {
		h.shape(w.pick(func(f *flow) bool { return f.from == h }))
	}
	for _, f := range w.flows {
		f.sent = f.rate
	}
	for _, sw := range w.switches {
		w.meterSenders(sw)
	}
	for _, f := range w.flows {
		f.sentFromRack = append(f.sentFromRack, f.rate)
	}
	w.passUplinks(policy.TX)
	for _, sw := range w.switches {
		w.meterReceivers(sw)
	}
	w.passUplinks(policy.RX)
	for _, h := range w.hosts {
		arriving := w.pick(func(f *flow) bool { return f.to == h })
		drop(arriving, h.Rates()[policy.RX])
		h.receive(arriving)
	}
	for _, f := range w.flows {
		f.adapt()
	}
}

func (w *world) passUplinks(direction policy.Direction) {
	for _, r := range w.policy.Topology.Racks {
		flows := w.crossing(r, direction)
		for _, f := range flows {
			if f.Cubic {
				f.yield(total(flows)-f.rate, r.LineRates()[direction])
			}
		}
		drop(flows, r.LineRates()[direction])
	}
}

// crossing returns the flows that leave a rack, or that enter it.
func (w *world) crossing(r *topology.Rack, direction policy.Direction) []*flow {
	return w.pick(func(f *flow) bool { return f.crossesRacks() && f.end(direction).Rack == r })
}

func (w *world) pick(wanted func(*flow) bool) []*flow { return pick(w.flows, wanted) }

func pick(flows []*flow, wanted func(*flow) bool) (picked []*flow) {
	for _, f := range flows {
		if wanted(f) {
			picked = append(picked, f)
		}
	}
	return picked
}

// adapt is TCP's congestion control. After loss it sends just what got through, so it looks modest at both ends.
func (f *flow) adapt() {
	switch {
	case f.Cubic:
		f.window = f.rate.Scale(slowStartGrowth)
	case f.rate < f.sent:
		f.hasHadLoss = true
		f.window = max(f.rate, leastWindow)
	case f.hasHadLoss:
		f.window = max(f.sent.Scale(calmGrowth), leastWindow)
	default:
		f.window = max(f.sent.Scale(slowStartGrowth), leastWindow)
	}
}

// yield has a Cubic flow take what the others leave of a link. At its start, it takes what a real one did.
func (f *flow) yield(others, link units.Rate) {
	most := max(link-min(others, link), leastWindow)
	if tenth := len(f.sentFromRack) / 2; tenth < len(cubicStart) && others > 0 {
		most = link.Scale(cubicStart[tenth])
	}
	f.rate = min(f.rate, most)
}

func total(flows []*flow) (sum units.Rate) {
	for _, f := range flows {
		sum += f.rate
	}
	return sum
}

// drop is a full queue or a meter: every flow loses the same part. It reports whether there was loss.
func drop(flows []*flow, limit units.Rate) bool {
	offered := total(flows)
	if offered <= limit {
		return false
	}
	for _, f := range flows {
		f.rate = f.rate.Scale(float64(limit) / float64(offered))
	}
	return true
}

// queue is a class at the sender: flows wait and lose nothing, and get equal turns. It reports whether any had to wait.
func queue(flows []*flow, limit units.Rate) bool {
	if total(flows) <= limit {
		return false
	}
	slowestFirst := slices.SortedStableFunc(slices.Values(flows), func(a, b *flow) int { return cmp.Compare(a.rate, b.rate) })
	for i, f := range slowestFirst {
		f.rate = min(f.rate, limit/units.Rate(len(flows)-i))
		limit -= f.rate
	}
	return true
}
