package site

import (
	"fmt"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/controller/internal/promise"
	"github.com/parley-sdn/parley/internal/report/insight"
	"github.com/parley-sdn/parley/internal/report/warning"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// Health is what an agent has found wrong on its host. Its empty fields mean that all is well.
type Health struct {
	// Capacity is what the interface can carry, if that is less than the topology says, and CapacityCause tells why.
	Capacity      units.Rate
	CapacityCause string

	UnseenTraffic, FeedbackProblem string
	Unlisted                       []promise.Unlisted
}

// capacity returns what the host's shares divide now.
func (h *host) capacity() units.Rate {
	if reduced := h.measured.Health.Capacity; reduced > 0 && h.report.Attached {
		return min(reduced, h.Capacity())
	}
	return h.Capacity()
}

func (s *Site) hostCapacity(h *topology.Host) units.Rate { return s.hosts[h.Name].capacity() }

// checkPromises holds a rack's usage against its shares, while those are enforced.
func (s *Site) checkPromises(now time.Time, r *rack) []insight.Breach {
	if r.learning || s.policy.Topology.ObserveOnly {
		r.promises = promise.Watch{}
		return nil
	}
	round := promise.Round{Rack: &r.outcome.Rack, Policy: s.policy, Capacity: s.capacity(r.Rack), Sustained: r.outcome.sustained}
	round.Host = func(member *topology.Host) promise.Host {
		h := s.hosts[member.Name]
		known := promise.Host{MeasuredAt: h.usageAt, Capacity: h.capacity(), HasAgent: h.isShaping(now)}
		if known.HasAgent {
			known.FeedbackProblem, known.Unlisted = h.report.Health.FeedbackProblem, h.report.Health.Unlisted
		}
		return known
	}
	if sw := s.switchOf(r.Rack); sw != nil {
		round.PortLoadAt = sw.LoadsAt
		for _, l := range r.Uplinks {
			for direction, load := range sw.Loads[l.End(r.Switch).Number] {
				round.PortLoad[direction] += load
			}
		}
	}
	return r.promises.Check(now, round)
}

// breachWarnings gives the worst few of each kind a warning of their own, and counts the rest.
func breachWarnings(r *topology.Rack, breaches []insight.Breach) (warnings []api.Warning) {
	const mostOfAKind = 4
	kinds := [...]warning.Kind{insight.OverLimit: warning.OverLimit, insight.UnderGuarantee: warning.UnderGuarantee}
	var counts [len(kinds)]int
	for _, b := range breaches {
		counts[b.Kind]++
		if counts[b.Kind] <= mostOfAKind {
			warnings = append(warnings, kinds[b.Kind].About(b.Subject(r), b.String()))
		}
	}
	for kind, what := range [...]string{insight.OverLimit: "limits", insight.UnderGuarantee: "guarantees"} {
		if counts[kind] > mostOfAKind {
			cause := fmt.Sprintf(`%d %s in all do not hold there; "parley explain SERVICE --host HOST" tells of each`, counts[kind], what)
			warnings = append(warnings, kinds[kind].About("rack "+r.Name, cause))
		}
	}
	return warnings
}

// findings returns the warnings that a working agent gives of its own host. Their subject is the host's name.
func (s *Site) findings(h *host) (warnings []api.Warning) {
	health := h.report.Health
	if h.capacity() < h.Capacity() {
		if guaranteed := mostGuaranteed(s.policy.OnHost(h.Host)); guaranteed > h.capacity() {
			cause := fmt.Sprintf("%s, which leaves %v to share, and %v is guaranteed; the guarantees have shrunk in proportion", health.CapacityCause, h.capacity(), guaranteed)
			warnings = append(warnings, warning.Degraded.About(h.Name, cause))
		} else {
			warnings = append(warnings, warning.LinkDown.About(h.Name, health.CapacityCause))
		}
	}
	if health.UnseenTraffic != "" {
		warnings = append(warnings, warning.UnseenTraffic.About(h.Name, health.UnseenTraffic))
	}
	if health.FeedbackProblem != "" {
		warnings = append(warnings, warning.NoFeedback.About(h.Name, health.FeedbackProblem))
	}
	return warnings
}
