package promise

import (
	"fmt"
	"time"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/report/endpoint"
	"github.com/parley-sdn/parley/internal/report/insight"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// Beyond insight.WellOver, a share may be exceeded by a part of the whole that is being shared. This matters to small shares.
const (
	// machineSlack is larger, since an agent shares its machine by its own estimates, which are not quite the controller's.
	machineSlack = 0.05
	// otherSlack is for the limits of racks and of the fabric.
	otherSlack = 0.01
)

var verbs = [...]string{policy.TX: "sends", policy.RX: "receives"}

// overLimits returns the endpoints that use well more than a limit allows them.
func (r *Round) overLimits() (found []suspicion) {
	for i, a := range r.Allocations {
		if !a.Limited || r.Usage[i] <= a.Rate {
			continue
		}
		d := r.Demands[i]
		if a.Limit.Rate == 0 { // a switch counts what a max of 0 drops
			continue
		}
		usage, allowed := r.Usage[i], a.Rate
		slack := otherSlack
		if a.Limit.Scope == policy.Machine { // a machine's limit holds an endpoint's two lanes together
			slack = machineSlack
			if other, exists := r.otherLane(i); exists {
				usage = usage.Add(r.Usage[other])
				allowed = allowed.Add(r.Allocations[other].Rate)
			}
		}
		tolerated := allowed.Scale(insight.WellOver).Add(a.Limit.Rate.Scale(slack)).Add(lane.Trickle)
		if usage <= tolerated {
			continue
		}
		p := insight.Promise{Kind: insight.OverLimit, Host: d.Host.Name, Service: d.Service.Path, Direction: d.Direction}
		found = append(found, suspicion{
			episodeKey: episodeKey{p, d.InRack},
			rate:       usage,
			promised:   allowed,
			measuredAt: r.Host(d.Host).MeasuredAt,
			lasts:      overFor + r.allowance(d, usage-allowed),
			describe: func() string {
				return fmt.Sprintf("%s %s %v, and should be held to %v by the %v; %s",
					d.Service.Path, verbs[d.Direction], endpoint.Rough(usage), endpoint.Rough(allowed), a.Limit, r.whyNotHeld(i, usage-allowed))
			},
		})
	}
	return found
}

// otherLane returns the index of the other lane of lane i's endpoint. An endpoint's lanes are next to each other in Demands.
func (r *Round) otherLane(i int) (other int, exists bool) {
	d := r.Demands[i]
	for _, other := range []int{i - 1, i + 1} {
		if other < 0 || other == len(r.Demands) {
			continue
		}
		if o := r.Demands[other]; o.Host == d.Host && o.Service == d.Service && o.Direction == d.Direction {
			return other, true
		}
	}
	return 0, false
}

// allowance returns how long the policy itself lets a service exceed a limit by some rate: until its
// burst is spent, and at a receiver for two of its meter's intervals.
func (r *Round) allowance(d allocator.Demand, excess units.Rate) time.Duration {
	const longest = time.Hour // keeps a tiny excess from overflowing the Duration
	const bitsPerByte = 8
	burstBits := bitsPerByte * float64(d.Service.Burst)
	seconds := min(burstBits/float64(excess), longest.Seconds())
	allowance := time.Duration(seconds * float64(time.Second))
	if d.Direction == policy.RX {
		allowance += 2 * max(d.Service.MeterInterval, r.Policy.Topology.Tuning.MeterInterval)
	}
	return allowance.Round(time.Second) // unrounded, the default interval of microseconds would delay a breach by a whole round
}

// whyNotHeld returns the likeliest reason why a lane takes some excess, and what to do.
func (r *Round) whyNotHeld(i int, excess units.Rate) string {
	d := r.Demands[i]
	host := r.Host(d.Host)
	if !host.HasAgent {
		return fmt.Sprintf("%s has no working agent, and no switch meter holds this traffic; start its agent", d.Host.Name)
	}
	if d.Direction == policy.TX {
		return fmt.Sprintf(`something has most likely changed the agent's classes; run "parley doctor" on %s`, d.Host.Name)
	}
	u := r.unlistedOf(d)
	isMostlyUnlisted := u.Address.IsValid() && u.Rate >= excess/2
	switch {
	case isMostlyUnlisted && r.Dropped[i] > r.Usage[i]/50:
		return fmt.Sprintf("%v of it comes from addresses that no topology lists, such as %v, which do not slow down although %s drops %v; "+
			"if that is a host of yours, list the address, and otherwise stop the traffic before it reaches the site",
			endpoint.Rough(u.Rate), u.Address, d.Host.Name, endpoint.Rough(r.Dropped[i]))
	case isMostlyUnlisted:
		return fmt.Sprintf("%v of it comes from addresses that no topology lists, such as %v, and the agent on %s does not hold those back; "+
			"it may be of an earlier release, or something may keep deleting its queues", endpoint.Rough(u.Rate), u.Address, d.Host.Name)
	}
	if host.FeedbackProblem != "" {
		return host.FeedbackProblem
	}
	cause := fmt.Sprintf("its senders do not slow down; check that each has a working agent, and that UDP to port %d gets from %s to them", wire.FeedbackPort, d.Host.Name)
	if host.IsPooled {
		cause += fmt.Sprintf("; switches can hold back only the total, since only %s can tell its services apart", d.Host.Name)
	}
	return cause
}
