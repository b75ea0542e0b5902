package shaper

import (
	"strings"
	"testing"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/units"
)

// These tests cover how a Shaper takes a policy. The labs cover what it tells the kernel.

const mbit = units.Mbit

// config has the leaves a, capped at 20 Mbit/s, and default, on a host with a capacity of 90.
func config() *agentpb.Config {
	leaf := func(path string, ceiling units.Rate) *agentpb.Service {
		share := func() *agentpb.Share {
			return &agentpb.Share{Weight: 1, CeilingBps: int64(ceiling), CrossRackCeilingBps: int64(ceiling)}
		}
		return &agentpb.Service{Path: path, Leaf: true, Tx: share(), Rx: share()}
	}
	return &agentpb.Config{
		CapacityBps: int64(90 * mbit), LeastWeight: 1, Services: []*agentpb.Service{leaf("a", 20*mbit), leaf("default", 90*mbit)},
		Rules: []*agentpb.Rule{{Service: "a", Peer: "10.0.0.0/8"}, {Service: "default"}},
	}
}

func configured(t *testing.T) *Shaper {
	s := &Shaper{linkShare: wholeLink}
	if err := s.Configure(config()); err != nil {
		t.Fatal(err)
	}
	return s
}

var laneA, laneDefault = lane.ID{Service: "a"}, lane.ID{Service: "default"}

func TestABadPolicyChangesNothing(t *testing.T) {
	for cause, spoil := range map[string]func(*agentpb.Config){
		"names no leaf":  func(c *agentpb.Config) { c.Rules[0].Service = "b" },
		"takes the rest": func(c *agentpb.Config) { c.Rules = c.Rules[:1] },
		"10.0.0.300":     func(c *agentpb.Config) { c.SitePrefixes = []string{"10.0.0.300/32"} },
	} {
		s, bad := configured(t), config()
		before := s.newest()
		spoil(bad)
		if err := s.Configure(bad); err == nil || !strings.Contains(err.Error(), cause) || s.newest() != before {
			t.Errorf("%v, want %s and the old rules", err, cause)
		}
	}
}

func TestPercentagesShrinkWithEachDirectionOfABond(t *testing.T) {
	share := func(capacity int64) *agentpb.Share {
		// The guarantee is 1 Mbit/s and 10%, and the max is 50%.
		return &agentpb.Share{
			GuaranteeBps: 1e6 + capacity/10, RelativeGuaranteeBps: capacity / 10,
			CeilingBps: capacity / 2, CrossRackCeilingBps: 60e6, RelativeCeilingBps: capacity / 2,
		}
	}
	stated := &agentpb.Config{
		CapacityBps: 120e6, Capacities: &agentpb.Duplex{TxBps: 120e6, RxBps: 400e6},
		Services: []*agentpb.Service{{Tx: share(120e6), Rx: share(400e6)}},
	}
	got := shrink(stated, LinkShare{1, 0.25})
	tx, rx := got.GetServices()[0].GetTx(), got.GetServices()[0].GetRx()
	if got.GetCapacityBps() != 100e6 || got.GetCapacities().GetTxBps() != 120e6 || tx.GetGuaranteeBps() != 13e6 || tx.GetCeilingBps() != 60e6 {
		t.Errorf("got %v", got)
	}
	if rx.GetGuaranteeBps() != 11e6 || rx.GetCeilingBps() != 50e6 || rx.GetCrossRackCeilingBps() != 50e6 {
		t.Errorf("it receives by %v", rx)
	}
}

func TestABondThatLosesAMemberKeepsItsCapsAndItsPolicy(t *testing.T) {
	s := configured(t)
	s.SetLinkShare(LinkShare{0.5, 0.5})
	shrunk := s.newest()
	if s.loop.Ceiling(laneA) != 20*mbit || s.loop.Ceiling(laneDefault) != 45*mbit || s.Config().GetCapacityBps() != int64(45*mbit) {
		t.Errorf("at half its rate, it has %v", s.Config())
	}
	if err := s.Configure(config()); err != nil || s.newest() != shrunk {
		t.Errorf("the same policy again made new rules: %v", err)
	}
	s.SetLinkShare(wholeLink)
	if s.loop.Ceiling(laneDefault) != 90*mbit {
		t.Errorf("once whole, it has %v", s.Config())
	}
}
