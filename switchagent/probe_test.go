package switchagent

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/parley-sdn/parley/internal/loop/discovery"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
)

var prober = discovery.Prober{2, 1, 2, 3, 4, 5}

func (f *fixture) probe(t *testing.T, step discovery.Step) discovery.Findings {
	t.Helper()
	scan := []netip.Prefix{netip.MustParsePrefix("10.0.0.0/27")}
	found, err := f.Probe(step, prober, scan, func(uint64) bool { return true })
	if err != nil {
		t.Fatal(err)
	}
	return found
}

// packetIn returns the message with which a switch passes up a frame that arrived at port 2.
func packetIn(frame []byte) []byte {
	match := openflow.AddFlow(openflow.Flow{FlowKey: openflow.FlowKey{Match: openflow.Match{InPort: 2}}}).Body[40:]
	return openflow.Message{Type: openflow.TypePacketIn, Body: slices.Concat(make([]byte, 16), match, []byte{0, 0}, frame)}.Append(nil)
}

func TestDiscoveryFlowsExpireOrAreRemoved(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		f.sw.slave = true
		f.connect()
		f.probe(t, discovery.Listen)
		f.sw.do(func() {
			for _, flow := range f.sw.flows {
				if flow.HardTimeout != 120 || len(f.sw.flows) != 2 {
					t.Errorf("%+v is one of %d flows", flow.Flow, len(f.sw.flows))
				}
			}
		})
		f.probe(t, discovery.Finish)
		f.sw.do(func() {
			if len(f.sw.flows) > 0 || f.sw.changes != 4 {
				t.Errorf("%d changes left %d flows", f.sw.changes, len(f.sw.flows))
			}
		})
	})
}

func TestProbesGoOutInBatches(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		f.connect()
		f.sw.do(func() { f.sw.log = nil })
		f.probe(t, discovery.Send)
		var batches []int
		f.sw.do(func() {
			packets := 0
			for _, kind := range f.sw.log {
				if kind == openflow.TypePacketOut {
					packets++
				}
				if kind == openflow.TypeBarrierRequest {
					batches = append(batches, packets)
					packets = 0
				}
			}
		})
		if !slices.Equal(batches, []int{16, 16, 2}) {
			t.Errorf("the probes for 2 ports and 32 addresses went in batches of %v", batches)
		}
	})
}

func TestSightingsAreBounded(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		conn := f.connect()
		f.probe(t, discovery.Listen)
		from := discovery.Port{DPID: 7, Number: 3}
		if _, err := conn.Write(slices.Repeat(packetIn(prober.LLDP(from)), 70_000)); err != nil {
			t.Fatal(err)
		}
		found := f.probe(t, discovery.Finish)
		want := discovery.Sighting{At: discovery.Port{DPID: dpid, Number: 2}, From: from}
		if len(found.Sightings) != 65_536 || found.Sightings[0] != want || found.Speeds[dpid][1] != 1e9 {
			t.Errorf("%d sightings, and the speeds %v", len(found.Sightings), found.Speeds)
		}
	})
}

func TestADiscoveryAndASearchForHostsKeepTheirOwnAnswers(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		conn := f.connect()
		f.probe(t, discovery.Listen)
		other := discovery.Prober{2, 9, 9, 9, 9, 9}
		forDiscovery, forSearch := discovery.Port{DPID: 7, Number: 3}, discovery.Port{DPID: 8, Number: 4}
		time.AfterFunc(findWait/2, func() {
			_, _ = conn.Write(slices.Concat(packetIn(prober.LLDP(forDiscovery)), packetIn(other.LLDP(forSearch)))) // the sightings tell
		})
		seen, err := f.FindHosts(dpid, other, []netip.Addr{netip.MustParseAddr("10.0.0.9")})
		if err != nil || len(seen) != 1 || seen[0].From != forSearch {
			t.Errorf("the search saw %v, %v", seen, err)
		}
		if seen := f.probe(t, discovery.Finish).Sightings; len(seen) != 1 || seen[0].From != forDiscovery {
			t.Errorf("the discovery saw %v", seen)
		}
	})
}
