package switchagent

import (
	"math/rand/v2"
	"time"

	"github.com/parley-sdn/parley/internal/loop/orders"
)

const (
	// pollEvery gives each of the controller's periodic rounds a fresh reading.
	pollEvery = time.Second
	// fastPollEvery is for a switch that stands in for an agent, since nothing else notices a jump in usage.
	fastPollEvery = 250 * time.Millisecond
	// metersPerSecond bounds the work that fast polls and changes of limits cause on a switch with many meters.
	metersPerSecond = 10_000

	// auditEvery is about how long a change by hand lasts before an audit repairs it.
	auditEvery = 5 * time.Second
	// auditsPerSecond spaces the audits of a large site, since each reads all flows of a switch.
	auditsPerSecond = 4

	// recheckAfter is the wait for an audit out of turn. It lets another controller finish what it is doing, and keeps a fight with one slow.
	recheckAfter = 250 * time.Millisecond
	// watchAfterWipe is how long such audits go on after a wipe, since meters and groups may be deleted well after the flows.
	watchAfterWipe = 2 * time.Second
	// featuresEvery is how often a switch with too little room is asked whether it has more.
	featuresEvery = 30 * time.Second

	// loadsEvery is the period of the ports' counters. It can be long, since shares depend on them only through a blocked link.
	loadsEvery = 2 * time.Second
	// loadsPerSecond spaces those readings in a large site.
	loadsPerSecond = 10
)

// pollPeriod returns the time between two readings of the counters.
func (s *session) pollPeriod(plan *orders.Plan) time.Duration {
	// Flow counters move too seldom to be worth a fast poll.
	if plan == nil || s.countsByFlows() {
		return pollEvery
	}
	standsInForAgent := len(plan.Unshaped) > 0 || len(plan.UnmanagedSenders) > 0 || len(plan.Flooded) > 0
	if plan.Learning || standsInForAgent {
		return max(fastPollEvery, s.meterReadingTime())
	}
	return pollEvery
}

// meterReadingTime returns the time that is allowed for one reading of all meters, up to pollEvery.
func (s *session) meterReadingTime() time.Duration {
	return min(time.Duration(len(s.counters.meters))*time.Second/metersPerSecond, pollEvery)
}

// takeRecheck reports whether an audit out of turn is due, and plans the next one.
func (s *session) takeRecheck() (isDue bool) {
	now := time.Now()
	if s.flowsWiped.Swap(false) {
		s.wipedAt = now
	}
	isDue = !s.recheckAt.IsZero() && !now.Before(s.recheckAt)
	if isDue {
		s.recheckAt = time.Time{}
	}
	if now.Sub(s.wipedAt) < watchAfterWipe {
		s.recheckSoon()
	}
	return isDue
}

func (s *session) recheckSoon() {
	if s.recheckAt.IsZero() {
		s.recheckAt = time.Now().Add(recheckAfter)
	}
}

// nextStep returns the time of the next poll or audit out of turn, or the end of the pause for which the last step has put the plan off.
func (s *session) nextStep(plan *orders.Plan, lastBegan time.Time, period time.Duration) time.Time {
	next := s.polledAt.Add(period)
	if !s.recheckAt.IsZero() && s.recheckAt.Before(next) {
		next = s.recheckAt
	}
	putOff := plan != s.applied && lastBegan.Before(s.limitsPause)
	if putOff && s.limitsPause.Before(next) {
		return s.limitsPause
	}
	return next
}

// needsApplying reports whether the plan is due to be compared with what the switch holds.
//
// A plan with just new limits waits for limitsPause. Each change of meters takes two readings
// of all of them, and a spine gets a new plan with the round of any rack.
func (s *session) needsApplying(plan *orders.Plan) bool {
	if s.applied == nil || plan.Policy != s.applied.Policy || plan.Routes != s.applied.Routes {
		return true
	}
	now := time.Now()
	newLimitsDue := plan != s.applied && now.After(s.limitsPause)
	reapplyDue := !s.reapplyAt.IsZero() && now.After(s.reapplyAt)
	return newLimitsDue || reapplyDue
}

// auditPeriod returns the time until the next audit. A random part of up to half
// is taken off, so that the audits of switches that connected together drift apart.
func auditPeriod(plan *orders.Plan) time.Duration {
	switches := len(plan.Policy.Topology.Switches)
	period := max(auditEvery, time.Duration(switches)*time.Second/auditsPerSecond)
	return period - rand.N(period/2)
}

// loadsPeriod returns the least time between two readings of the ports' counters.
func loadsPeriod(plan *orders.Plan) time.Duration {
	racks := len(plan.Policy.Topology.Racks)
	return max(loadsEvery, time.Duration(racks)*time.Second/loadsPerSecond)
}
