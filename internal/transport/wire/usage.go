package wire

import (
	"maps"
	"slices"
	"unique"

	"google.golang.org/protobuf/proto"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// FromUsage returns the report of an agent that is shaping.
func FromUsage(usage map[lane.ID]lane.Usage) *agentpb.Report {
	r := &agentpb.Report{Shaping: true}
	for _, id := range slices.SortedFunc(maps.Keys(usage), lane.Compare) {
		r.Lanes, r.RatesBps, r.Hungry = append(r.Lanes, FromLane(id)), append(r.RatesBps, int64(usage[id].Rate)), append(r.Hungry, usage[id].Hungry)
		r.Sustained = append(r.Sustained, usage[id].Sustained)
	}
	if !slices.Contains(r.GetSustained(), true) {
		r.Sustained = nil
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

// Usage is that of a report. It is read-only, and small: successive ones share their lanes.
type Usage struct {
	lanes             []listed // in the order of a lane.List
	rates             []int64
	hungry, sustained []bool
}

type listed struct {
	service   string
	direction policy.Direction
	inRack    bool
	position  int32
}

func (l listed) of(host string) lane.ID {
	return lane.ID{Host: host, Service: l.service, Direction: l.direction, InRack: l.inRack}
}

// Next returns the Usage of the next report in a stream. The zero Usage stands before the first.
func (u Usage) Next(r *agentpb.Report) Usage {
	u.rates, u.hungry, u.sustained = r.GetRatesBps(), r.GetHungry(), r.GetSustained()
	if len(r.GetLanes()) == 0 {
		return u
	}
	u.lanes = make([]listed, 0, len(r.GetLanes()))
	for i, l := range r.GetLanes() {
		if d := l.GetDirection(); l.GetService() != "" && (d == agentpb.Direction_DIRECTION_TX || d == agentpb.Direction_DIRECTION_RX) {
			// Thousands of hosts have the same services.
			u.lanes = append(u.lanes, listed{unique.Make(l.GetService()).Value(), policy.Direction(d), l.GetInRack(), int32(i)})
		}
	}
	slices.SortFunc(u.lanes, func(a, b listed) int { return lane.Compare(a.of(""), b.of("")) })
	u.lanes = slices.CompactFunc(u.lanes, func(a, b listed) bool { return a.of("") == b.of("") })
	return u
}

// List overwrites room. It leaves out a lane that is repeated, or has no rate or an unknown direction.
func (u Usage) List(host string, room []lane.Sample) lane.List {
	room = room[:0]
	for _, l := range u.lanes {
		if i := int(l.position); i < len(u.rates) {
			usage := lane.Usage{Rate: units.Rate(max(u.rates[i], 0)), Hungry: i < len(u.hungry) && u.hungry[i]}
			usage.Sustained = usage.Hungry && i < len(u.sustained) && u.sustained[i]
			room = append(room, lane.Sample{ID: l.of(host), Usage: usage})
		}
	}
	return room
}
