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
	rates    units.Duplex
	peakLoad *float64
}

// lower brings a queue's peak load down to what the objectives of its View allow in its slower
// direction. It notes those that no load can meet, and returns the services of the others.
func (p *Policy) lower(a *admission, v *View, q queue) (met []*Service) {
	slower := q.rates.Lower()
	guaranteed, rate := v.fullerDirection(q.rates)
	guaranteedLoad := float64(guaranteed) / float64(rate)
	for _, s := range v.withObjective {
		bound := latency.Bound{Size: s.objective.size, Convergence: p.Topology.Tuning.Convergence}
		load, err := bound.HighestLoad(slower, s.objective.within)
		switch {
		case guaranteed > rate.Scale(*q.peakLoad) || guaranteedLoad >= 1:
			// The guarantees alone fill the queue. If they exceed its capacity, admit reports that.
		case guaranteed > rate.Scale(load):
			a.refuseObjective(s, v.scope, q, bound.Time(slower, guaranteedLoad), fmt.Sprintf("with %v of %v guaranteed", guaranteed, rate))
		case err != nil:
			a.refuseObjective(s, v.scope, q, bound.Time(slower, 0), fmt.Sprintf("at %v and with no load", slower))
		default:
			met = append(met, s)
			if load < *q.peakLoad {
				*q.peakLoad = load
				p.lowered[q.place] = Lowering{s, load}
			}
		}
	}
	return met
}

// fullerDirection returns the least capacity that holds the guarantees, and the line rate, in the direction
// in which that is the higher load. Percentages shrink with the capacity, so alone they need none.
func (v *View) fullerDirection(rates units.Duplex) (guaranteed, rate units.Rate) {
	tx, rx := v.guaranteed[TX].leastCapacity(), v.guaranteed[RX].leastCapacity()
	if float64(rx)/float64(rates[RX]) > float64(tx)/float64(rates[TX]) {
		return rx, rates[RX]
	}
	return tx, rates[TX]
}

// admitUnderMax refuses the objectives of some services where a max makes their flows too slow.
func (a *admission) admitUnderMax(v *View, q queue, services []*Service) {
	for _, s := range services {
		if best := v.underMax(s); best > s.objective.within {
			a.refuseObjective(s, v.scope, q, best, "under its max")
		}
	}
}

func (a *admission) refuseObjective(s *Service, scope Scope, q queue, best time.Duration, why string) {
	o := s.objective
	cause := fmt.Sprintf("latency of %s cannot be %v for %v: %s, the best possible is %v", s.Path, o.within, o.size, why, interval.RoundUp(best))
	for _, dir := range directions {
		a.note(directedFault{fault{o.at, scope, cause}, dir}, q.name)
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
