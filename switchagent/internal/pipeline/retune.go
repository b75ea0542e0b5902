package pipeline

import (
	"maps"
	"slices"
	"time"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/units"
)

// settled is the last plan whose flows were gone through. Most plans differ from it in their rates alone.
type settled struct {
	Plan
	at       time.Time
	warnings []string
	live     []liveMeter
}

type liveMeter struct {
	lane lane.ID
	id   uint32
}

// hasFlowsOf reports whether a plan needs just the same flows, and none of those is near its timeout.
func (s settled) hasFlowsOf(now time.Time, plan Plan) bool {
	return s.Policy == plan.Policy && s.Routes == plan.Routes && s.ControlPort == plan.ControlPort && now.Sub(s.at) < renewAfter &&
		maps.Equal(s.Unshaped, plan.Unshaped) && slices.Equal(s.Receivers, plan.Receivers) && slices.Equal(s.UnmanagedSenders, plan.UnmanagedSenders) &&
		maps.EqualFunc(s.Limits, plan.Limits, func(_, _ units.Rate) bool { return true })
}

func (t *Table) retune(now time.Time, plan Plan) Changes {
	c := Changes{Warnings: slices.Clone(t.settled.warnings)}
	for _, m := range t.settled.live {
		c.againBy(t.settled.at.Add(renewAfter))
		t.meters.put(now, m.id, liveMeterOf(plan, m.lane), t.Offered(m.lane), &c)
	}
	return c
}
