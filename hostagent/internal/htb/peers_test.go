package htb

import (
	"slices"
	"strconv"
	"testing"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

func sendingToEachPeer(path string, each, ceiling units.Rate) *agentpb.Service {
	return &agentpb.Service{Path: path, Tx: &agentpb.Share{EachPeerBps: int64(each), CeilingBps: int64(ceiling)}}
}

func TestPeerLimitsHavePoolsThatSuitTheirCeilings(t *testing.T) {
	c := &agentpb.Config{Services: []*agentpb.Service{
		sendingToEachPeer("a", 10*mbit, 900*mbit),
		sendingToEachPeer("a/b", 0, 900*mbit),
		sendingToEachPeer("a/b/c", 1, 900*mbit),
		sendingToEachPeer("a/unreachable", 5*mbit, 5*mbit),
		sendingToEachPeer("d", 10*mbit, 20*mbit),
	}}
	c.Services[4].BurstBytes = 1e6
	want := []PeerLimit{
		{Service: "a", Rate: 10 * mbit, Budget: 12500, QueueCount: 256},
		{Service: "a/b/c", Rate: units.Kbit, Budget: 2 * frame, QueueCount: largestPool},
		{Service: "d", Rate: 10 * mbit, Budget: 1e6, QueueCount: smallestPool},
	}
	if got := PeerLimits(c, policy.TX); !slices.Equal(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if got := PeerLimits(c, policy.RX); got != nil {
		t.Errorf("what is received has %+v", got)
	}
}

func TestPoolsStayWithinTheirBound(t *testing.T) {
	for services, want := range map[int]int{4: 1024, 5: 512, 1000: 4, 5000: 0} {
		c := new(agentpb.Config)
		for i := range services {
			c.Services = append(c.Services, sendingToEachPeer(strconv.Itoa(i), mbit, 100*units.Gbit))
		}
		names := map[string]bool{}
		for _, l := range PeerLimits(c, policy.TX) {
			for _, class := range l.Classes() {
				names[class.Name] = true
			}
		}
		if len(names) != services*want {
			t.Errorf("%d services have %d queues, want %d each", services, len(names), want)
		}
	}
}
