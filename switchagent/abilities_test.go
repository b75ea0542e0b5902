package switchagent

import (
	"maps"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/internal/loop/route"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/switchagent/internal/pipeline"
	"github.com/parley-sdn/parley/units"
)

func (f *fixture) warns(words string) bool {
	return strings.Contains(strings.Join(f.reading().Warnings, "\n"), words)
}

func (f *fixture) forwards() (has bool) {
	f.sw.do(func() { has = f.sw.flows[openflow.FlowKey{Priority: 1}] != nil })
	return has
}

func sendEvent(t *testing.T, conn net.Conn, kind openflow.Type, body []byte) {
	t.Helper()
	if _, err := conn.Write(openflow.Message{Type: kind, Body: body}.Append(nil)); err != nil {
		t.Fatal(err)
	}
}

func TestASwitchThatCannotForwardIsNotProgrammed(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		f.sw.maxFlows = 0
		plan := sitePlan(t, 1)
		f.start(limited(plan, 50e6))
		f.wait(10 * time.Second)
		f.Set(dpid, limited(plan, 50e6))
		f.wait(0)
		if f.reading().Programmed || !f.warns("the table is full") || !f.warns("needs to forward") {
			t.Errorf("the reading is %+v", f.reading())
		}
		f.sw.do(func() { f.sw.maxFlows = 1000 })
		f.wait(6 * time.Second)
		if !f.reading().Programmed || !f.forwards() {
			t.Errorf("with room, the reading is %+v", f.reading())
		}
	})
}

func TestATableThatFillsUnannouncedForwardsAndSaysWhatItLacks(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		f.sw.maxFlows = 10
		f.start(limited(sitePlan(t, 1), 50e6))
		if !f.forwards() {
			t.Fatal("forwarding did not come first")
		}
		f.wait(time.Second)
		if !f.reading().Programmed || f.warns("refused") || !f.warns("room for 10 of") || !f.warns("web tx at h0") {
			t.Errorf("the reading is %+v", f.reading())
		}
		f.sw.takeChanges()
		f.sw.do(func() { f.sw.maxFlows = 1000 })
		f.wait(25 * time.Second)
		if changes := f.sw.takeChanges(); changes > 0 {
			t.Errorf("it kept trying, with %d changes", changes)
		}
		f.wait(10 * time.Second)
		if w := f.reading().Warnings; len(w) > 0 || f.sw.webLimit() != 50e6 {
			t.Errorf("with room, the limit is %v, and the warnings are %q", f.sw.webLimit(), w)
		}
	})
}

func TestAWipeIsRepairedAtOnce(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		conn := f.start(limited(sitePlan(t, 1), 50e6))
		f.sw.do(func() {
			if !f.sw.flows[openflow.FlowKey{Priority: 1}].ReportRemoval {
				t.Error("the switch would not tell")
			}
			clear(f.sw.flows)
		})
		sendEvent(t, conn, openflow.TypeFlowRemoved, be.AppendUint64(nil, pipeline.Cookie))
		f.wait(300 * time.Millisecond)
		afterFlows := f.sw.webLimit()
		f.wait(time.Second)
		f.sw.do(func() { f.sw.deleteMeter(f.sw.webFlow().Meter) })
		f.wait(300 * time.Millisecond)
		if afterFlows != 50e6 || f.sw.webLimit() != 50e6 {
			t.Errorf("the limit is %v after the flows went, and %v after its meter", afterFlows, f.sw.webLimit())
		}
	})
}

func TestMetersThatCannotCountDoNotReadAsIdle(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		f.sw.noCounters = true
		f.start(limited(sitePlan(t, 1), 50e6))
		f.sw.offer(30e6)
		f.wait(20 * time.Second)
		if rate := f.webUsage().Rate; rate < 29e6 || rate > 31e6 || f.sw.webLimit() != 50e6 {
			t.Errorf("the usage is %v, and the limit %v", rate, f.sw.webLimit())
		}
	})
}

func TestAPortThatIsNoLongerLiveIsDown(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		f.sw.ports[0].Live = true
		conn := f.start(sitePlan(t, 1))
		if ports := f.reading().Ports; !maps.Equal(ports, map[uint32]units.Rate{1: 1e9, 2: 0}) {
			t.Errorf("the ports are %v", ports)
		}
		f.sw.do(func() { f.sw.ports[0].Live = false })
		sendEvent(t, conn, openflow.TypePortStatus, nil)
		f.wait(0)
		if ports := f.reading().Ports; ports[1] != 0 {
			t.Errorf("with no live port left, they are %v", ports)
		}
	})
}

// spinePlan is for a switch whose ports 1 and 2 are links.
func spinePlan(t *testing.T) *orders.Plan {
	p, _, err := policy.Check(document.File{Data: []byte(`{kind: topology, version: 1, forwarding: normal,
	  switches: [{name: a, dpid: 1}, {name: b, dpid: 2}], links: [{from: "a:1", to: "b:1"}, {from: "b:2", to: "a:2"}]}`)})
	if err != nil {
		t.Fatal(err)
	}
	return &orders.Plan{Policy: p, Switch: p.Topology.Switches[0]}
}

func TestALinkThatSendsNoProbeIsBlockedUntilItDoes(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		f.sw.blocked = 2
		f.start(spinePlan(t))
		f.wait(5 * time.Second)
		if blocked := f.reading().Blocked; len(blocked) > 0 {
			t.Errorf("one lost probe has blocked %v", blocked)
		}
		f.wait(time.Second)
		if blocked := f.reading().Blocked; !slices.Equal(blocked, []uint32{2}) {
			t.Errorf("%v are blocked", blocked)
		}
		f.sw.do(func() { f.sw.blocked = 0 })
		f.wait(4 * time.Second)
		if blocked := f.reading().Blocked; len(blocked) > 0 {
			t.Errorf("%v are still blocked", blocked)
		}
	})
}

func TestParleysOwnForwardingOnlyWarnsOfABlockedLink(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		plan := spinePlan(t)
		plan.Routes = new(route.Table)
		f.sw.blocked = 2
		f.start(plan)
		f.wait(10 * time.Second)
		if len(f.reading().Blocked) > 0 || !f.warns("ports [2] are up and send nothing") {
			t.Errorf("the reading is %+v", f.reading())
		}
	})
}

func TestOnlyQuietLinksAreProbedAndOnlyMovingCountersBelieved(t *testing.T) {
	var p linkProbes
	links := []uint32{1, 2}
	for range 5 {
		p.update(links, map[uint32]uint64{1: 0, 2: 0})
	}
	if blocked := p.blocked(); len(blocked) > 0 {
		t.Errorf("with no counter that moves, %v are blocked", blocked)
	}
	const bfd = 20 * 66 // ten packets a second
	p.update(links, map[uint32]uint64{1: 1e6, 2: bfd})
	probed := p.update(links, map[uint32]uint64{1: 1e6, 2: bfd})
	if !slices.Equal(probed, []uint32{2}) || !slices.Equal(p.blocked(), []uint32{2}) {
		t.Errorf("%v are probed, and %v blocked", probed, p.blocked())
	}
}
