package switchagent

import (
	"net/netip"
	"testing"
	"time"

	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/units"
)

// addForeignMeters gives the switch meters that are not Parley's, which make each reading longer.
func (sw *fakeSwitch) addForeignMeters(n uint32) {
	for id := range n {
		sw.meters[id+1] = &fakeMeter{rate: 1000, burst: 1000}
	}
}

func TestHowOftenCountersAreRead(t *testing.T) {
	const ms = time.Millisecond
	noAgent := func(p *orders.Plan) { p.Unshaped = map[string]bool{web.Host: true} }
	for _, c := range []struct {
		what    string
		edit    func(*orders.Plan)
		foreign uint32
		want    time.Duration
	}{
		{"agents on all hosts", func(*orders.Plan) {}, 0, 1000 * ms},
		{"a host with no agent", noAgent, 0, 250 * ms},
		{"an unmanaged sender", func(p *orders.Plan) { p.UnmanagedSenders = []netip.Prefix{netip.MustParsePrefix("10.9.0.0/16")} }, 0, 250 * ms},
		{"learning", func(p *orders.Plan) { p.Learning = true }, 0, 250 * ms},
		{"no agent and 5,000 meters", noAgent, 5000, 500 * ms},
		{"no agent and 15,000 meters", noAgent, 15_000, 1000 * ms},
	} {
		withFleet(t, func(t *testing.T, f *fixture) {
			plan := sitePlan(t, 1)
			c.edit(plan)
			f.sw.addForeignMeters(c.foreign)
			f.start(plan)
			f.wait(time.Second)
			f.sw.gaps(askMeterStats)
			f.wait(4 * time.Second)
			if shortest, longest := f.sw.gaps(askMeterStats); shortest != longest || longest.Round(5*ms) != c.want {
				t.Errorf("with %s: every %v to %v, want %v", c.what, shortest, longest, c.want)
			}
		})
	}
}

// An audit waits for the next poll, so its period is rounded up to a second.
// Among over 250 audits, both the shortest and the longest period are as good as certain to occur.
func TestALargeSiteHasFewerAuditsAndPortReadings(t *testing.T) {
	for _, c := range []struct {
		racks                         int
		shortestAudit, longestAudit   time.Duration
		betweenReadingsOfPortCounters time.Duration
	}{
		{1, 3 * time.Second, 5 * time.Second, 2 * time.Second},
		{40, 6 * time.Second, 10 * time.Second, 4 * time.Second},
	} {
		withFleet(t, func(t *testing.T, f *fixture) {
			f.start(sitePlan(t, c.racks))
			f.wait(250 * c.longestAudit)
			if shortest, longest := f.sw.gaps(askFlows); shortest != c.shortestAudit || longest != c.longestAudit {
				t.Errorf("with %d racks, audits are %v to %v apart", c.racks, shortest, longest)
			}
			if shortest, longest := f.sw.gaps(askPortStats); shortest != longest || longest != c.betweenReadingsOfPortCounters {
				t.Errorf("with %d racks, ports are read %v to %v apart", c.racks, shortest, longest)
			}
		})
	}
}

func TestNewLimitsWaitAfterAChangeOfManyMeters(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		// The host has an agent, so polls are 1 s apart, and its meter is 10% above the limit.
		setLimit := func(plan *orders.Plan, limit units.Rate) {
			plan = limited(plan, limit)
			plan.Unshaped = nil
			f.Set(dpid, plan)
		}
		plan := sitePlan(t, 1)
		f.sw.addForeignMeters(5000) // they make the pause half a second
		setLimit(plan, 50e6)
		f.connect()
		f.wait(400 * time.Millisecond)
		setLimit(plan, 20e6)
		f.wait(50 * time.Millisecond)
		if limit := f.sw.webLimit(); limit != 55e6 {
			t.Errorf("the meter became %v with no pause", limit)
		}
		if reports := f.wait(100 * time.Millisecond); len(reports) == 0 {
			t.Error("the session took no step at the end of the pause")
		}
		f.wait(500 * time.Millisecond)
		if limit := f.sw.webLimit(); limit != 22e6 {
			t.Errorf("after the pause the meter is %v", limit)
		}
		setLimit(sitePlan(t, 1), 10e6)
		f.wait(0)
		if limit := f.sw.webLimit(); limit != 11e6 {
			t.Errorf("a new policy had to wait: the meter is %v", limit)
		}
	})
}

// The test ends before the second audit, which would also enlarge the bucket.
func TestAFloodedMeterGetsItsBucketBackWithNoNewPlan(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		burst := func() (kbit uint32) {
			f.sw.do(func() { kbit = f.sw.meters[f.sw.webFlow().Meter].burst })
			return kbit
		}
		plan := sitePlan(t, 1)
		f.start(limited(plan, 100e6))
		f.sw.offer(150e6)
		f.wait(500 * time.Millisecond)
		f.Set(dpid, limited(plan, 50e6))
		f.wait(0)
		duringFlood := burst()
		f.sw.offer(0)
		f.wait(1500 * time.Millisecond)
		if duringFlood != 1061 || burst() != 10_061 {
			t.Errorf("the burst is %d kbit during the flood, and %d after it", duringFlood, burst())
		}
	})
}
