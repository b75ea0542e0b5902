package switchagent

import (
	"errors"
	"maps"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/units"
)

func TestASwitchWithNoPlanIsLeftAlone(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		f.connect()
		f.wait(time.Minute)
		f.sw.do(func() {
			if f.sw.changes > 0 || slices.Contains(f.sw.log, openflow.TypeRoleRequest) {
				t.Errorf("the switch got %v", f.sw.log)
			}
			if !slices.Contains(f.sw.log, openflow.TypeEchoRequest) {
				t.Error("nothing checks that the switch is alive")
			}
		})
		ports := map[uint32]units.Rate{1: 1e9, 2: units.Unlimited}
		if r := f.reading(); r.Programmed || !maps.Equal(r.Ports, ports) {
			t.Errorf("the reading is %+v", r)
		}
	})
}

func TestASwitchKeepsItsFlowsWhenItsPlanIsWithdrawn(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		f.start(limited(sitePlan(t, 1), 50e6))
		f.Set(dpid, nil)
		f.wait(time.Minute)
		if changes := f.sw.takeChanges(); changes > 0 || f.reading().Programmed {
			t.Errorf("%d changes, and the reading is %+v", changes, f.reading())
		}
	})
}

func TestAPlanIsProgrammedOnce(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		plan := sitePlan(t, 1)
		f.connect()
		f.wait(0)
		f.Set(dpid, limited(plan, 50e6))
		urgent := anyUrgent(f.wait(0))
		if limit := f.sw.webLimit(); limit != 50e6 || !urgent || !f.reading().Programmed {
			t.Fatalf("the limit is %v, and the reading %+v; urgent: %v", limit, f.reading(), urgent)
		}
		f.sw.takeChanges()
		for range 15 {
			f.Set(dpid, limited(plan, 50e6))
			f.wait(time.Second)
		}
		if changes := f.sw.takeChanges(); changes > 0 {
			t.Errorf("the same plan made %d changes", changes)
		}
		f.Set(dpid, limited(plan, 20e6))
		f.wait(0)
		if limit, changes := f.sw.webLimit(), f.sw.takeChanges(); limit != 20e6 || changes != 1 {
			t.Errorf("a new limit took %d changes, and is %v", changes, limit)
		}
	})
}

func TestLiveFlowsAreRenewedWithNoNewPlan(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		f.start(limited(sitePlan(t, 1), 50e6))
		for range 120 {
			f.wait(time.Second)
			f.sw.do(func() {
				flow := f.sw.webFlow()
				if age := time.Since(flow.added); age > time.Duration(flow.HardTimeout)*time.Second/2 {
					t.Fatalf("a flow with a timeout of %d s is %v old", flow.HardTimeout, age)
				}
			})
		}
	})
}

func TestAnAuditRepairsWhatWasRemovedByHand(t *testing.T) {
	for what, remove := range map[string]func(*fakeSwitch){
		"a flow":  func(sw *fakeSwitch) { delete(sw.flows, sw.webFlow().FlowKey) },
		"a meter": func(sw *fakeSwitch) { sw.deleteMeter(sw.webFlow().Meter) },
	} {
		withFleet(t, func(t *testing.T, f *fixture) {
			f.start(limited(sitePlan(t, 1), 50e6))
			f.sw.do(func() { remove(f.sw) })
			if f.sw.webLimit() == 50e6 {
				t.Fatalf("the limit holds without %s", what)
			}
			f.wait(5250 * time.Millisecond) // the audit's period, and one poll
			if limit := f.sw.webLimit(); limit != 50e6 {
				t.Errorf("after the loss of %s the limit is %v", what, limit)
			}
		})
	}
}

func TestLearningOnlyReadsWhatAnEarlierControllerLeft(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		plan := sitePlan(t, 1)
		_ = f.start(limited(plan, 50e6)).Close()
		f.sw.offer(30e6)
		f.wait(time.Second)

		learning := *plan
		learning.Learning = true
		f.Set(dpid, &learning)
		f.connect()
		if f.reading().Counted {
			t.Error("a single reading of the counters passed for a measurement")
		}
		f.wait(10 * time.Second)
		r := f.reading()
		if changes := f.sw.takeChanges(); changes > 0 || r.Programmed {
			t.Errorf("%d changes, and the reading is %+v", changes, r)
		}
		if !maps.Equal(r.Limits, map[lane.ID]units.Rate{web: 50e6}) || !r.Counted || f.webUsage().Rate != 30e6 {
			t.Errorf("the reading is %+v", r)
		}

		f.Set(dpid, limited(plan, 40e6))
		f.wait(0)
		if changes := f.sw.takeChanges(); changes != 1 || f.sw.webLimit() != 40e6 || f.reading().Limits != nil {
			t.Errorf("the takeover made %d changes, and the reading is %+v", changes, f.reading())
		}
	})
}

func TestLearningProgramsAnEmptySwitch(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		plan := sitePlan(t, 1)
		plan.Learning = true
		f.start(plan)
		if !f.reading().Programmed || f.sw.webLimit() == 0 {
			t.Errorf("the reading is %+v", f.reading())
		}
	})
}

func TestAStaleEpochWritesNothing(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		plan := sitePlan(t, 1)
		f.sw.generation = 9
		f.Set(dpid, plan)
		f.connect()
		reports := f.wait(10 * time.Second)
		last := reports[len(reports)-1]
		if changes := f.sw.takeChanges(); changes > 0 || last.Outranked == nil || *last.Outranked != 9 || !last.urgent {
			t.Fatalf("%d changes, and the reading is %+v", changes, last.Reading)
		}
		later := *plan
		later.Epoch = 10
		f.Set(dpid, &later)
		f.wait(0)
		if r := f.reading(); r.Outranked != nil || !r.Programmed {
			t.Errorf("with a later epoch the reading is %+v", r)
		}
	})
}

func TestAMasterThatIsReplacedStopsWriting(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		plan := sitePlan(t, 1)
		f.start(limited(plan, 50e6))
		f.wait(time.Second)
		f.sw.do(func() {
			f.sw.generation = 9
			f.sw.slave = true
		})
		f.Set(dpid, limited(plan, 20e6))
		f.wait(0)
		if r := f.reading(); r == nil || r.Outranked == nil || r.Programmed {
			t.Fatalf("the reading is %+v", r)
		}
		f.sw.takeChanges()
		f.wait(10 * time.Second)
		if changes := f.sw.takeChanges(); changes > 0 {
			t.Errorf("it tried %d more changes", changes)
		}
	})
}

func TestASwitchWithNoRolesIsProgrammed(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		f.sw.noRoles = true
		f.start(limited(sitePlan(t, 1), 50e6))
		f.wait(10 * time.Second)
		if r := f.reading(); f.sw.webLimit() != 50e6 || r == nil || r.Outranked != nil {
			t.Errorf("the limit is %v, and the reading %+v", f.sw.webLimit(), r)
		}
	})
}

func TestAPortChangeIsUrgent(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		conn := f.start(sitePlan(t, 1))
		if anyUrgent(f.wait(1500 * time.Millisecond)) {
			t.Error("a quiet switch made an urgent report")
		}
		f.sw.do(func() { f.sw.ports[0].Up = false })
		if _, err := conn.Write(openflow.Message{Type: openflow.TypePortStatus}.Append(nil)); err != nil {
			t.Fatal(err)
		}
		reports := f.wait(0)
		if len(reports) == 0 || !reports[0].urgent || !maps.Equal(reports[0].Ports, map[uint32]units.Rate{1: 0, 2: units.Unlimited}) {
			t.Errorf("the reports are %+v", reports)
		}
	})
}

func TestAReconnectReplacesTheOldSession(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		plan := sitePlan(t, 1)
		first := f.start(limited(plan, 50e6))
		second := f.connect()
		if _, err := first.Write(openflow.Message{Type: openflow.TypeEchoRequest}.Append(nil)); err == nil {
			t.Error("the old connection is still open")
		}
		if slices.ContainsFunc(f.wait(time.Second), func(r report) bool { return r.Reading == nil }) {
			t.Error("the old session reported the switch as gone")
		}
		if changes := f.sw.takeChanges(); changes > 0 {
			t.Errorf("the reconnect made %d changes", changes)
		}
		f.Set(dpid, limited(plan, 20e6))
		f.wait(0)
		if limit := f.sw.webLimit(); limit != 20e6 {
			t.Errorf("the new session left the limit at %v", limit)
		}
		_ = second.Close()
		if reports := f.wait(0); !slices.Equal(reports, []report{{nil, true}}) {
			t.Errorf("a disconnect was reported as %+v", reports)
		}
	})
}

func TestAcceptingPausesAfterAnError(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		f.listener.errs <- errors.New("too many open files")
		failed := time.Now()
		f.connect()
		if pause := time.Since(failed); pause != time.Second || f.reading() == nil {
			t.Errorf("after %v the reading is %+v", pause, f.reading())
		}
	})
}

func TestSessionsComputeOnHalfTheCores(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(8))
	withFleet(t, func(t *testing.T, f *fixture) {
		if cap(f.cores) != 4 {
			t.Fatalf("%d sessions may compute on 8 cores", cap(f.cores))
		}
		for range 4 {
			f.cores <- struct{}{}
		}
		f.start(sitePlan(t, 1))
		early := f.sw.webLimit()
		<-f.cores
		f.wait(0)
		if early != 0 || f.sw.webLimit() == 0 {
			t.Error("the session did not wait for a core")
		}
	})
}
