package machine

import (
	"path"
	"time"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/units"
)

// Wait is the time in which a service wanted more, and the part of it in which it was also short of its guarantee.
type Wait struct{ Hungry, Starved time.Duration }

// Waits holds each service's under its cross-rack lanes.
type Waits map[lane.ID]Wait

// After returns the Waits after some more time with this usage, for the services of config alone.
func (w Waits) After(elapsed time.Duration, config *agentpb.Config, usage map[lane.ID]lane.Usage) Waits {
	sums, hungry := map[lane.ID]lane.Usage{}, false
	for id, u := range usage {
		for id.InRack = false; id.Service != "."; id.Service = path.Dir(id.Service) {
			sums[id] = sums[id].Add(u)
		}
		hungry = hungry || u.Hungry
	}
	if !hungry {
		return w
	}
	next := Waits{}
	for _, s := range config.GetServices() {
		for _, id := range lane.Of(s.GetPath()) {
			wait, sum, share := w[id], sums[id], wire.ShareOf(s, id.Direction)
			if sum.Hungry {
				wait.Hungry += elapsed
			}
			// A max in another scope may be below the guarantee, and is meant to be.
			if sum.Hungry && sum.Rate < units.Rate(min(share.GetGuaranteeBps(), share.GetCrossRackCeilingBps())).Scale(lane.Shortfall) {
				wait.Starved += elapsed
			}
			if wait != (Wait{}) {
				next[id] = wait
			}
		}
	}
	return next
}
