package lane_test

import (
	"math/rand/v2"
	"testing"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/units"
)

func TestAListAgreesWithAMap(t *testing.T) {
	random, names := rand.New(rand.NewPCG(1, 1)), []string{"", "a", "a/b", "b"}
	anyLane := func() lane.ID {
		id := lane.Of(names[random.IntN(4)])[random.IntN(4)]
		id.Host, id.FromUnmanaged = names[random.IntN(4)], random.IntN(2) == 0
		return id
	}
	for size := range 200 {
		samples, want, ofHost := make([]lane.Sample, size), map[lane.ID]lane.Usage{}, map[string]int{}
		for i := range samples {
			id, u := anyLane(), lane.Usage{Rate: units.Rate(1 + random.IntN(100)), Hungry: random.IntN(4) == 0}
			if want[id].Rate == 0 {
				ofHost[id.Host]++
			}
			samples[i], want[id] = lane.Sample{ID: id, Usage: u}, lane.Usage{Rate: want[id].Rate + u.Rate, Hungry: want[id].Hungry || u.Hungry}
		}
		list := lane.Sum(samples)
		for range 50 {
			if id := anyLane(); list.Get(id) != want[id] || list.Of(id.Host).Get(id) != want[id] || len(list.Of(id.Host)) != ofHost[id.Host] {
				t.Fatalf("%+v should be %+v in %+v", id, want[id], list)
			}
		}
	}
}
