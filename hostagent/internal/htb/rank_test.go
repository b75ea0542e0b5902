package htb

import (
	"testing"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

func TestPrioritiesOrderBorrowingAndStarveNoClass(t *testing.T) {
	c := &agentpb.Config{CapacityBps: int64(90 * mbit), Capacities: &agentpb.Duplex{TxBps: int64(100 * mbit), RxBps: int64(90 * mbit)}}
	add := func(path string, isLeaf bool, priority int32) {
		share := &agentpb.Share{Weight: 1, Priority: priority, CeilingBps: int64(100 * mbit), CrossRackCeilingBps: int64(100 * mbit)}
		c.Services = append(c.Services, &agentpb.Service{Path: path, Leaf: isLeaf, Tx: share})
	}
	add("high", true, 1000)
	add("middle", true, 0)
	add("team", false, -5)
	add("team/eager", true, 9999)
	add("team/other", true, 0)
	tree := NewTree(c, policy.TX)

	var sum units.Rate
	for service, wantRank := range map[string]int{"high": 0, "middle": 1, "team/eager": 2, "team/other": 2} {
		for _, class := range tree.FullBranch(service, nil).Classes {
			if class.IsLeaf && class.Rank != wantRank {
				t.Errorf("%s has the rank %d, want %d", class.Name, class.Rank, wantRank)
			}
			if class.Name != serviceClass(service) {
				continue
			}
			sum += class.Rate
			if class.Rate < lane.Trickle || (class.Rate > mbit) != (service == "high") {
				t.Errorf("%s has a rate of %v", service, class.Rate)
			}
		}
	}
	if sum < 99*mbit || sum > 100*mbit+units.Kbit {
		t.Errorf("the rates add up to %v", sum)
	}
}
