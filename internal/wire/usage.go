package wire

import (
	"maps"
	"slices"
	"unique"

	"google.golang.org/protobuf/proto"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/units"
)

// FromUsage returns the report of an agent that is shaping.
func FromUsage(usage map[lane.ID]lane.Usage) *agentpb.Report {
	r := &agentpb.Report{Shaping: true}
	for _, id := range slices.SortedFunc(maps.Keys(usage), lane.Compare) {
		r.Lanes, r.RatesBps, r.Hungry = append(r.Lanes, FromLane(id)), append(r.RatesBps, int64(usage[id].Rate)), append(r.Hungry, usage[id].Hungry)
	}
	return r
}

// Abridge returns a report without its lanes, if the one before it in the stream had the same.
func Abridge(r, before *agentpb.Report) *agentpb.Report {
	if slices.EqualFunc(r.GetLanes(), before.GetLanes(), func(a, b *agentpb.Lane) bool { return ToLane("", a) == ToLane("", b) }) {
		r = proto.CloneOf(r)
		r.Lanes = nil
	}
	return r
}

// A UsageReader takes the reports of one stream, in order. The zero value is ready.
type UsageReader struct{ lanes []lane.ID }

// Read leaves out a lane that has no rate or an unknown direction.
func (u *UsageReader) Read(host string, r *agentpb.Report) lane.List {
	if lanes := r.GetLanes(); len(lanes) > 0 {
		u.lanes = make([]lane.ID, len(lanes))
		for i, l := range lanes {
			if d := l.GetDirection(); d == agentpb.Direction_DIRECTION_TX || d == agentpb.Direction_DIRECTION_RX {
				u.lanes[i] = ToLane(host, l)
				u.lanes[i].Service = unique.Make(l.GetService()).Value() // thousands of hosts have the same
			}
		}
	}
	rates, hungry := r.GetRatesBps(), r.GetHungry()
	samples := make([]lane.Sample, 0, min(len(rates), len(u.lanes)))
	for i, id := range u.lanes[:cap(samples)] {
		if id.Service != "" {
			samples = append(samples, lane.Sample{ID: id, Usage: lane.Usage{Rate: units.Rate(max(rates[i], 0)), Hungry: i < len(hungry) && hungry[i]}})
		}
	}
	return lane.Sum(samples)
}
