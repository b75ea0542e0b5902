package shaper

import (
	"time"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/hostagent/internal/htb"
	"github.com/parley-sdn/parley/hostagent/internal/tc"
	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/units"
)

// meter turns the counters of the lanes' classes into their usage.
type meter struct {
	before  map[string]tc.Counters
	sampled time.Time
	gauges  map[lane.ID]*lane.Gauge // of the active lanes
}

func (m *meter) sample(now time.Time, config *agentpb.Config, classes []htb.Class, counters map[string]tc.Counters) (usage map[lane.ID]lane.Usage, jumped bool) {
	tuning := lane.Tuning{Window: time.Second, Hold: 450 * time.Millisecond, Noise: units.Rate(config.GetNoiseBps())}
	usage = map[lane.ID]lane.Usage{}
	gauges := map[lane.ID]*lane.Gauge{}
	for _, c := range classes {
		before, after := m.before[c.Name], counters[c.Name]
		g := m.gauges[c.Lane]
		if c.Lane.Service == "" || m.sampled.IsZero() || g == nil && before == after && after.Backlog == 0 {
			continue
		}
		if g == nil {
			g = new(lane.Gauge)
			g.Start(m.sampled)
		}
		// One look at a backlog may have caught a passing burst. A sender that
		// paces itself may fill its ceiling with no backlog at all.
		sent := units.Size(lane.Growth(before.Bytes, after.Bytes))
		pressed := lane.Growth(before.Drops, after.Drops) > 0 || min(before.Backlog, after.Backlog) > 0 ||
			sent.Per(now.Sub(m.sampled)) >= c.Ceil.Scale(0.95)
		jumped = g.Add(now, sent, pressed, tuning) || jumped
		if g.Usage != (lane.Usage{}) {
			gauges[c.Lane], usage[c.Lane] = g, g.Usage
		}
	}
	m.before, m.sampled, m.gauges = counters, now, gauges
	return usage, jumped
}
