package switchagent

import (
	"strings"
	"testing"
	"time"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// fastPoll is the period of a switch with a limited plan.
const fastPoll = 250 * time.Millisecond

// withStream starts a test after 5 s of steady traffic into a limit of 100 Mbit/s.
func withStream(t *testing.T, rate units.Rate, test func(t *testing.T, f *fixture)) {
	withFleet(t, func(t *testing.T, f *fixture) {
		f.start(limited(sitePlan(t, 1), 100e6))
		f.sw.offer(rate)
		f.wait(5 * time.Second)
		test(t, f)
	})
}

func TestCountersBecomeUsageAndLoad(t *testing.T) {
	withStream(t, 40e6, func(t *testing.T, f *fixture) {
		if r := f.reading(); len(r.Usage) != 1 || f.webUsage() != (lane.Usage{Rate: 40e6}) || !r.Counted || r.Loads[1][policy.RX] != 40e6 {
			t.Errorf("the reading is %+v", r)
		}
		f.sw.offer(0)
		f.wait(time.Second)
		if usage := f.reading().Usage; len(usage) > 0 {
			t.Errorf("an idle lane is listed: %+v", usage)
		}
	})
}

func TestUsageIsTheMeanOfASecond(t *testing.T) {
	withStream(t, 40e6, func(t *testing.T, f *fixture) {
		f.sw.offer(44e6)
		for _, want := range []units.Rate{41e6, 42e6, 43e6, 44e6} {
			f.wait(fastPoll)
			if got := f.webUsage().Rate; got != want {
				t.Errorf("the usage is %v, want %v", got, want)
			}
		}
	})
}

func TestDropsAreHungerForThreeSeconds(t *testing.T) {
	withStream(t, 150e6, func(t *testing.T, f *fixture) {
		if got := f.webUsage(); got != (lane.Usage{Rate: 100e6, Hungry: true, Sustained: true}) {
			t.Errorf("under a flood the usage is %+v", got)
		}
		f.sw.offer(50e6) // as TCP backs off
		f.wait(3*time.Second - fastPoll)
		if got := f.webUsage(); !got.Hungry || got.Sustained {
			t.Errorf("soon after the drops the usage is %+v", got)
		}
		f.wait(fastPoll)
		if f.webUsage().Hungry {
			t.Error("it is still hungry after 3 s")
		}
	})
}

func TestASecondOfSilenceEndsHunger(t *testing.T) {
	withStream(t, 150e6, func(t *testing.T, f *fixture) {
		f.sw.offer(0)
		f.wait(time.Second - fastPoll)
		if !f.webUsage().Hungry {
			t.Error("a short stall ended the hunger")
		}
		if urgent := anyUrgent(f.wait(fastPoll)); f.webUsage().Hungry || !urgent {
			t.Errorf("after 1 s the usage is %+v; urgent: %v", f.webUsage(), urgent)
		}
	})
}

func TestWhichJumpsAreUrgent(t *testing.T) {
	for _, c := range []struct {
		what             string
		hasAgent, urgent bool
		rate             units.Rate
	}{
		{"a large jump", false, true, 12e6},
		{"a jump within 1% of the host's rate", false, false, 8e6},
		{"a jump that an agent reports sooner", true, false, 50e6},
	} {
		withFleet(t, func(t *testing.T, f *fixture) {
			plan := limited(sitePlan(t, 1), 100e6)
			plan.Unshaped[web.Host] = !c.hasAgent
			f.start(plan)
			f.sw.offer(c.rate)
			if urgent := anyUrgent(f.wait(time.Second)); urgent != c.urgent || f.webUsage().Rate != c.rate {
				t.Errorf("%s gives %+v; urgent: %v", c.what, f.webUsage(), urgent)
			}
		})
	}
}

func TestACounterThatResetsIsNoHugeRate(t *testing.T) {
	withStream(t, 40e6, func(t *testing.T, f *fixture) {
		f.sw.do(func() {
			f.sw.meters[f.sw.webFlow().Meter].bytes = 0
			f.sw.received = 0
		})
		for _, r := range f.wait(4 * time.Second) {
			if usage := r.Usage.Get(web); usage.Rate > 40e6 || usage.Rate <= 0 || usage.Hungry || r.Loads[1][policy.RX] > 40e6 {
				t.Errorf("the reading is %+v", r.Reading)
			}
		}
		if got := f.webUsage().Rate; got != 40e6 {
			t.Errorf("the usage ends at %v", got)
		}
	})
}

func TestAChangeOfAMeterLosesNoBytes(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		plan := sitePlan(t, 1)
		f.start(limited(plan, 100e6))
		f.sw.offer(40e6)
		f.wait(2*time.Second + fastPoll/2)
		f.Set(dpid, limited(plan, 80e6))
		for _, r := range f.wait(time.Second) {
			if got := r.Usage.Get(web).Rate; got != 40e6 {
				t.Errorf("the usage is %v", got)
			}
		}
	})
}

func TestASwitchWithNoMetersCountsByFlows(t *testing.T) {
	withFleet(t, func(t *testing.T, f *fixture) {
		f.sw.maxMeters = 0
		f.start(limited(sitePlan(t, 1), 100e6))
		if r := f.reading(); !r.Programmed || len(r.Warnings) != 1 || !strings.Contains(r.Warnings[0], "count-only") {
			t.Errorf("the reading is %+v", r)
		}
		f.sw.offer(40e6)
		f.wait(10 * time.Second)
		if shortest, longest := f.sw.gaps(askFlows); longest != time.Second {
			t.Errorf("flows are read every %v to %v", shortest, longest)
		}
		// Flow counters move in steps, so no change is a jump, and the mean is that of 4 s.
		f.sw.offer(200e6)
		for _, want := range []units.Rate{80e6, 120e6, 160e6, 200e6} {
			if urgent := anyUrgent(f.wait(time.Second)); urgent || f.webUsage().Rate != want {
				t.Errorf("the usage is %+v, want %v; urgent: %v", f.webUsage(), want, urgent)
			}
		}
	})
}
