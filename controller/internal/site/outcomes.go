package site

import (
	"fmt"
	"strings"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/controller/internal/promise"
	"github.com/parley-sdn/parley/internal/report/insight"
	"github.com/parley-sdn/parley/internal/report/warning"
	"github.com/parley-sdn/parley/topology"
)

// checkPromises holds a rack's usage against its shares, while those are enforced.
func (s *healthStage) checkPromises(now time.Time, r *round, n *network) []insight.Breach {
	watch := s.promises[r.Name]
	if r.learning || s.policy.Topology.ObserveOnly {
		*watch = promise.Watch{}
		return nil
	}
	measured := promise.Round{Rack: &r.outcome.Rack, Policy: s.policy, Capacity: r.demands.capacity, Sustained: r.demands.sustained, Dropped: r.demands.dropped}
	measured.Host = func(member *topology.Host) promise.Host {
		h := r.demands.host(member)
		known := promise.Host{MeasuredAt: h.usageAt, Capacity: h.capacity(), HasAgent: h.isShaping(now)}
		if known.HasAgent {
			known.FeedbackProblem = h.report.Health.FeedbackProblem
			known.Unlisted = h.report.Health.Unlisted
			known.IsPooled = h.isPooled
		}
		return known
	}
	if sw := n.switchOf(r.Rack); sw != nil {
		measured.PortLoadAt = sw.LoadsAt
		for _, l := range r.Uplinks {
			for direction, load := range sw.Loads[l.End(r.Switch).Number] {
				measured.PortLoad[direction] += load
			}
		}
	}
	return watch.Check(now, measured)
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
func (s *healthStage) findings(h *host) (warnings []api.Warning) {
	health := h.report.Health
	if h.hasLostCapacity() {
		if left, guaranteed := tighterDirection(s.policy.OnHost(h.Host), h.capacity()); guaranteed > left {
			cause := fmt.Sprintf("%s, which leaves %v to share, and %v is guaranteed; the guarantees have shrunk in proportion", health.CapacityCause, left, guaranteed)
			warnings = append(warnings, warning.Degraded.About(h.Name, cause))
		} else {
			warnings = append(warnings, warning.LinkDown.About(h.Name, health.CapacityCause))
		}
	}
	if lacks := h.report.Lacks; len(lacks) > 0 {
		cause := fmt.Sprintf(`its agent is too old for "%s" in the documents, and enforces only the rest; upgrade it to this controller's release`, strings.Join(lacks, `", "`))
		warnings = append(warnings, warning.OldAgent.About(h.Name, cause))
	}
	if health.UnseenTraffic != "" {
		warnings = append(warnings, warning.UnseenTraffic.About(h.Name, health.UnseenTraffic))
	}
	if health.MatchProblem != "" {
		warnings = append(warnings, warning.RulesMiss.About(h.Name, health.MatchProblem))
	}
	if health.FeedbackProblem != "" {
		warnings = append(warnings, warning.NoFeedback.About(h.Name, health.FeedbackProblem))
	}
	return warnings
}
