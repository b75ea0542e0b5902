package pipeline

import (
	"time"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

const (
	// headroom keeps a meter from dropping traffic that an agent already shapes to the same limit.
	headroom = 1.1
	// countingFactor puts a meter that only counts so far above the host's rate that it never drops.
	countingFactor = 4
	// controlFactor and controlBurst put the meter of Parley's own traffic well above what an agent
	// lets through, so that it drops only a flood that poses as such traffic.
	controlFactor = 2
	controlBurst  = units.MB
)

// A plannedLane is what a plan asks of one lane, in either layout.
type plannedLane struct {
	id      lane.ID
	host    *topology.Host
	service *policy.Service
	ceiling units.Rate
	// isLimited means that it has a live limit below its ceiling. One at the ceiling
	// would only move the traffic to a meter with a full bucket.
	isLimited bool
}

// planLane fills in the host and the service of id.
func (l *layout) planLane(h *topology.Host, s *policy.Service, id lane.ID) plannedLane {
	id.Host = h.Name
	id.Service = s.Path
	p := plannedLane{id: id, host: h, service: s, ceiling: units.Unlimited}
	if !l.Policy.Topology.ObserveOnly {
		p.ceiling = ceilingAt(l.Policy, h, s, id)
	}
	limit, hasLimit := l.Limits[id]
	p.isLimited = hasLimit && limit < p.ceiling
	return p
}

// hasAgent reports whether an agent holds a lane to its limits, so that the switch is only a backstop.
func hasAgent(plan Plan, id lane.ID) bool { return !plan.Unshaped[id.Host] && !id.FromUnmanaged }

// addLaneFlows sends what m matches through the lane's static meter, and through its live one if it has a limit.
func (l *layout) addLaneFlows(p plannedLane, table uint8, priority int, m openflow.Match, next openflow.Instructions) {
	limitRank, staticRank := rankExactLimit, rankOnlyCount
	if hasAgent(l.Plan, p.id) {
		limitRank, staticRank = rankBackstop, rankSecondCount
	}
	if p.ceiling == 0 { // a flow with no instructions drops, and needs no meter
		l.add(table, priority, m, openflow.Instructions{}, limitRank).lane = p.id
		return
	}
	if p.ceiling < p.lineRate() {
		staticRank = limitRank
	}
	static := l.add(table, priority, m, next, staticRank)
	static.lane = p.id
	static.slot = Slot{Lane: p.id}
	if p.isLimited {
		live := l.add(table, priority+liveOffset, m, next, limitRank)
		live.lane = p.id
		live.slot = Slot{Lane: p.id, Live: true}
		live.HardTimeout = uint16(liveTimeout / time.Second)
	}
}

// lineRate returns the rate of the lane's host, in the lane's direction.
func (p plannedLane) lineRate() units.Rate { return p.host.Rates()[p.id.Direction] }

// addLaneMeters adds the meters that addLaneFlows needs.
func (l *layout) addLaneMeters(p plannedLane) {
	if p.ceiling == 0 {
		return
	}
	static := wantedMeter{slot: Slot{Lane: p.id}, rate: p.lineRate().Scale(countingFactor), kind: countOnly}
	if p.ceiling < p.lineRate() {
		rate, exact := meterRate(l.Plan, p.id, p.ceiling)
		static = wantedMeter{slot: Slot{Lane: p.id}, rate: rate, burst: burstOf(l.Policy, p.host, p.service), kind: staticCap, exact: exact}
	}
	l.meters = append(l.meters, static)
	if p.isLimited {
		l.meters = append(l.meters, liveMeterOf(l.Plan, p.id))
	}
}

// addControlMeter adds a meter for Parley's own traffic, in a lane with no service.
func (l *layout) addControlMeter(id lane.ID, hostCapacity units.Rate) {
	rate := lane.ControlRate(hostCapacity).Scale(controlFactor)
	l.meters = append(l.meters, wantedMeter{slot: Slot{Lane: id}, rate: rate, burst: controlBurst, kind: countOnly})
}

// addControlFlow sends what m matches through the meter that addControlMeter has added.
func (l *layout) addControlFlow(id lane.ID, table uint8, priority int, m openflow.Match, next openflow.Instructions, w rank) {
	f := l.add(table, priority, m, next, w)
	f.lane = id
	f.slot = Slot{Lane: id}
	f.isControl = true
}

// meterRate returns the rate of the meter that holds a lane to a limit. It is exact where no agent shapes the lane.
func meterRate(plan Plan, id lane.ID, limit units.Rate) (rate units.Rate, exact bool) {
	if hasAgent(plan, id) {
		return limit.Scale(headroom), false
	}
	return limit, true
}

// ceilingOf returns the static cap of a lane.
func ceilingOf(plan Plan, id lane.ID) units.Rate {
	return ceilingAt(plan.Policy, plan.Policy.Topology.Host(id.Host), serviceOf(plan.Policy, id), id)
}

// ceilingAt is ceilingOf for a lane whose host and service have been looked up.
func ceilingAt(p *policy.Policy, h *topology.Host, s *policy.Service, id lane.ID) units.Rate {
	if s == pool {
		return poolCeiling(p, h, id)
	}
	return p.Ceiling(h, s, id.Direction, id.InRack)
}

// liveMeterOf returns the meter for a lane's live limit. Its flows hide the static ones, so it must also keep the static cap.
func liveMeterOf(plan Plan, id lane.ID) wantedMeter {
	rate, exact := meterRate(plan, id, min(plan.Limits[id], ceilingOf(plan, id)))
	burst := burstOf(plan.Policy, plan.Policy.Topology.Host(id.Host), serviceOf(plan.Policy, id))
	return wantedMeter{slot: Slot{Lane: id, Live: true}, rate: rate, burst: burst, kind: liveLimit, exact: exact}
}
