package wire

import (
	"math/rand/v2"
	"testing"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/units"
)

func TestAbridgedReportsLoseNothing(t *testing.T) {
	var read Usage
	var before *agentpb.Report
	random, abridged := rand.New(rand.NewPCG(1, 1)), 0
	for range 500 {
		usage := map[lane.ID]lane.Usage{}
		for range random.IntN(4) {
			usage[lane.Of("a")[1+random.IntN(2)]] = lane.Usage{Rate: units.Rate(1 + random.IntN(100)), Hungry: random.IntN(2) == 0}
		}
		report := FromUsage(usage)
		sent := Abridge(report, before)
		before = report
		if len(sent.GetLanes()) < len(usage) {
			abridged++
		}
		read = read.Next(sent)
		got := read.List("", nil)
		for id, u := range usage {
			if got.Get(id) != u {
				t.Fatalf("%v arrived as %v", usage, got)
			}
		}
		if len(got) != len(usage) {
			t.Fatalf("%v arrived as %v", usage, got)
		}
	}
	if abridged == 0 {
		t.Error("no report was abridged")
	}
}

func TestAMalformedReportGivesWhatIsSound(t *testing.T) {
	lanes := []*agentpb.Lane{{Service: "a", Direction: 256}, nil, {Service: "b"}, {Service: "c"}}
	got := Usage{}.Next(&agentpb.Report{Lanes: lanes, RatesBps: []int64{1, 2, -3}}).List("h", nil)
	if len(got) != 1 || got[0] != (lane.Sample{ID: lane.ID{Host: "h", Service: "b"}}) {
		t.Errorf("got %v", got)
	}
	if got := new(Usage).Next(&agentpb.Report{RatesBps: []int64{1}}).List("h", nil); len(got) != 0 {
		t.Errorf("with no lanes, got %v", got)
	}
}
