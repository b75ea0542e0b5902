package policy

import (
	"fmt"
	"time"

	"github.com/parley-sdn/parley/internal/loop/interval"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/latency"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// An objective asks that a flow of some size end within some time.
type objective struct {
	size   units.Size
	within time.Duration
	at     strict.Place
}

func readObjective(v strict.Value) *objective {
	f := v.Fields("size", "within")
	size, sized := strict.Scalar(f.Require("size"), units.ParseSize)
	within, timed := strict.Scalar(f.Require("within"), strict.Duration(time.Microsecond, time.Hour))
	if !sized || !timed {
		return nil
	}
	return &objective{size, within, v.Place()}
}

// Lowering is a peak load that a service's latency objective has set.
type Lowering struct {
	Service  *Service
	PeakLoad float64
}

// LoweredOnHost tells what has lowered a host's peak load. Its Service is nil if nothing has.
func (p *Policy) LoweredOnHost(h *topology.Host) Lowering { return p.lowered[h] }

// LoweredOnRack tells what has lowered the peak load of a rack's links. Its Service is nil if nothing has.
func (p *Policy) LoweredOnRack(r *topology.Rack) Lowering { return p.lowered[r] }

// A queue is a host's NIC or a rack's links, as objectives see it.
type queue struct {
	place    any // the host or the rack
	name     string
	rate     units.Rate
	peakLoad *float64
}

// lower brings a queue's peak load down to what the objectives of its View allow, and notes those that it cannot meet.
func (p *Policy) lower(a *admission, v *View, q queue) {
	guaranteed := max(v.guaranteed[TX], v.guaranteed[RX])
	for _, s := range v.withObjective {
		o := s.objective
		bound := latency.Bound{Size: o.size, Convergence: p.Topology.Tuning.Convergence}
		refuse := func(best time.Duration, why string) {
			cause := fmt.Sprintf("latency of %s cannot be %v for %v: %s, the best possible is %v", s.Path, o.within, o.size, why, interval.RoundUp(best))
			for _, dir := range directions {
				a.note(directedFault{fault{o.at, v.scope, cause}, dir}, q.name)
			}
		}
		load, err := bound.HighestLoad(q.rate, o.within)
		guaranteedLoad := float64(guaranteed) / float64(q.rate)
		switch {
		case guaranteed > q.rate.Scale(*q.peakLoad) || guaranteedLoad >= 1:
			// The guarantees alone fill the queue. If they exceed its capacity, admit reports that.
		case guaranteed > q.rate.Scale(load):
			refuse(bound.Time(q.rate, guaranteedLoad), fmt.Sprintf("with %v of %v guaranteed", guaranteed, q.rate))
		case err != nil:
			refuse(bound.Time(q.rate, 0), fmt.Sprintf("at %v and with no load", q.rate))
		case v.underMax(s) > o.within:
			refuse(v.underMax(s), "under its max")
		case load < *q.peakLoad:
			*q.peakLoad = load
			p.lowered[q.place] = Lowering{s, load}
		}
	}
}

// underMax returns how long the flow of a service's objective takes at the lowest max on its way.
func (v *View) underMax(s *Service) time.Duration {
	lowest := units.Unlimited
	for up := s; up != nil; up = up.Parent {
		lowest = min(lowest, v.Share(up, TX).Max, v.Share(up, RX).Max)
	}
	beyondBurst := max(s.objective.size-s.Burst, 0)
	rate := max(lowest, 1) // A max of 0 must not become a divisor.
	return latency.Bound{Size: beyondBurst}.Time(rate, 0)
}

// Lowerings returns one message for each objective that has lowered a peak load.
func (p *Policy) Lowerings() (found strict.Problems) {
	names, lowest := map[*Service][]string{}, map[*Service]float64{}
	note := func(l Lowering, name string) {
		if s := l.Service; s != nil {
			names[s] = append(names[s], name)
			if lowest[s] == 0 || l.PeakLoad < lowest[s] {
				lowest[s] = l.PeakLoad
			}
		}
	}
	for _, r := range p.Topology.Racks {
		note(p.lowered[r], "rack "+r.Name)
		for _, h := range r.Hosts {
			note(p.lowered[h], "host "+h.Name)
		}
	}
	for _, s := range p.Services {
		if names[s] != nil {
			found.Add(s.objective.at, "the latency objective of %s lowers the peak load of %s, to %.1f%% at the lowest", s.Path, strict.Abridge(names[s]), 100*lowest[s])
		}
	}
	return found
}
