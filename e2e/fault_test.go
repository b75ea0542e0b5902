package e2e

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/experiment/layout"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/lab"
	"github.com/parley-sdn/parley/units"
)

var strict = flag.Bool("strict", false, "run the drills at full length, and give each one try")

// instrumented is true under the race detector, which slows everything too much for the drills' targets.
var instrumented bool

// during returns the least and the most that each probe gets in any second, as parts of what it should, while f runs and a little after.
// It also returns for how long a flood stalled in each probe's worst second.
func during(w want, flood *traffic.Probe, f func()) (least, most map[*traffic.Probe]float64, stalledInWorst map[*traffic.Probe]time.Duration) {
	const step, window = 250 * time.Millisecond, 4
	least, most = map[*traffic.Probe]float64{}, map[*traffic.Probe]float64{}
	stalledInWorst = map[*traffic.Probe]time.Duration{}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	stalled := watchStalls(ctx, flood)
	var stalledBefore []time.Duration // each lap
	var probes []*traffic.Probe
	for p := range w {
		probes, least[p] = append(probes, p), 1
	}
	stop, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for laps := []func() []units.Rate{}; ; {
			laps = append(laps, traffic.Watch(probes...))
			stalledBefore = append(stalledBefore, stalled())
			if len(laps) > window {
				for i, rate := range laps[len(laps)-1-window]() {
					p := probes[i]
					if ratio(rate, w[p]) < least[p] {
						stalledInWorst[p] = stalled() - stalledBefore[len(laps)-1-window]
					}
					least[p], most[p] = min(least[p], ratio(rate, w[p])), max(most[p], ratio(rate, w[p]))
				}
			}
			select {
			case <-time.After(step):
			case <-stop:
				return
			}
		}
	}()
	defer func() {
		close(stop)
		<-stopped
	}()
	f()
	time.Sleep(1500 * time.Millisecond)
	return least, most, stalledInWorst
}

func timed(f func()) float64 {
	start := time.Now()
	f()
	return time.Since(start).Seconds()
}

// steady keeps a flow from pausing by itself, as BBR does for 200 ms in every 10 s.
func steady(f traffic.Flow) traffic.Flow {
	f.Congestion = "cubic"
	return f
}

// A drill has a guaranteed flow beside a flood throughout.
type drill struct {
	*cluster
	tcp, udp *traffic.Probe
	shares   want
	misses   map[string][]string // for each event of this try, the targets that it has missed
}

// attempt runs a fault that leaves the cluster as it found it. A fault is a few events, such as a kill and a start. A stall of the machine, or
// of the one thread in which its switches forward, can make any of them miss a target. So it is repeated until each event has once met all of its own.
func (d *drill) attempt(fault func()) {
	d.Helper()
	tries := 5
	if *strict {
		tries = 1
	}
	hasMet := map[string]bool{}
	for range tries {
		d.expect(d.shares)
		d.misses = map[string][]string{}
		fault()
		var open []string
		for event, misses := range d.misses {
			hasMet[event] = hasMet[event] || len(misses) == 0
			if !hasMet[event] {
				open = append(open, misses...)
			}
		}
		if len(open) == 0 || instrumented {
			return
		}
		d.Logf("this try missed: %s", strings.Join(open, "; "))
	}
	d.Errorf("an event missed a target in each of %d tries", tries)
}

// within logs a figure, and notes a miss if it is outside its target. The part of its name before a comma is its event.
func (d *drill) within(what string, figure, low, high float64) {
	d.Helper()
	d.Logf("%s: %.2f", what, figure)
	event, _, _ := strings.Cut(what, ",")
	misses := d.misses[event]
	if figure < low || figure > high {
		misses = append(misses, fmt.Sprintf("%s is %.2f, and should be from %.2f to %.2f", what, figure, low, high))
	}
	d.misses[event] = misses
}

// unharmed checks that a fault causes no dip and no burst.
func (d *drill) unharmed(what string, fault func()) {
	d.Helper()
	least, most, stalled := during(d.shares, d.udp, fault)
	d.Logf("%s, the guaranteed flow's worst second: %.2f, in which the switches stalled for %v", what, least[d.tcp], stalled[d.tcp].Round(time.Millisecond))
	// The flood is the control. If it has lost little, then its pauses were stalls of the lab, and no doing of Parley's.
	forwarding := 1.0
	if least[d.udp] >= 0.9 {
		forwarding -= stalled[d.tcp].Seconds()
	}
	d.within(what+", that as a part of the time in which they forwarded", min(least[d.tcp]/forwarding, 1), 0.9, 1.1)
	for p := range d.shares {
		if p != d.tcp {
			d.within(fmt.Sprintf("%s, the best second of the flood from %s", what, p.From), most[p], 0.9, 1.25)
		}
	}
}

// withNoController is the least part of its share that the guaranteed flow keeps then. Marks share the link equally, which gives it 0.75.
const withNoController = 0.7

func (d *drill) killAndRestart(name string) {
	d.Helper()
	d.unharmed("kill -9 of "+name, func() {
		d.within("seconds to take over", timed(func() {
			d.kill(name)
			d.settle(other(name))
		}), 0, 5)
	})
	d.unharmed(name+" joins", func() {
		d.start(name)
		d.settle(controllers...)
	})
}

func TestDrillFaults(t *testing.T) {
	c := upCluster(t, uplink, floor60)
	d := &drill{cluster: c, tcp: c.send(steady(oneTCP)), udp: c.send(flood)}
	d.shares = want{d.tcp: 60 * mbit, d.udp: 30 * mbit}
	for _, fault := range []struct {
		name string
		run  func()
	}{
		{"an owner is killed", func() { d.killAndRestart(d.owner()) }},
		{"an owner is paused", d.pauseTheOwner},
		{"all controllers die", d.killAllControllers},
		{"an agent restarts", func() {
			d.unharmed("an agent restarts", func() {
				d.kill("h12")
				d.start("h12")
				d.settle(controllers...)
			})
		}},
		{"etcd fails", d.breakEtcd},
		{"the management network is cut", d.cutManagement},
		{"Open vSwitch restarts", func() {
			must(d, d.RestartSwitches(t.Context()))
			d.settle(controllers...)
		}},
		{"applies meet kills", d.applyAmidKills},
	} {
		t.Run(fault.name, func(t *testing.T) {
			c.TB = t
			d.attempt(fault.run)
		})
		c.TB = t
		if t.Failed() {
			return
		}
	}
	d.expect(d.shares)
	must(t, d.tcp.Send(false)) // it was never reset
}

func (d *drill) owner() string { return d.status("c1").Racks[0].Owner }

// pauseTheOwner also keeps it from learning that it has been replaced, and changes the policy behind its back.
func (d *drill) pauseTheOwner() {
	const outranked = "has had a later master"
	stale := d.owner()
	routes := join(append([]string{other(stale)}, etcds...), "ip route VERB blackhole ADDRESS", ";")
	d.unharmed("an owner is paused", func() {
		must(d, d.running[stale].Process.Signal(syscall.SIGSTOP))
		d.run(stale, strings.ReplaceAll(routes, "VERB", "add"))
		d.settle(other(stale))
	})
	apply := func(floor units.Rate) {
		_, err := d.at(other(stale)).Apply(d.Context(), api.Write{}, services(strings.Replace(floor60, "60Mbit", floor.String(), 1)))
		must(d, err)
		d.shares = want{d.tcp: floor, d.udp: 90*mbit - floor}
		d.expect(d.shares)
	}
	apply(75 * mbit)
	state := func() string { // without the rates of classes, which follow feedback
		return d.run(lab.Switches, "for s in tor1 tor2; do ovs-ofctl -O OpenFlow13 dump-flows --no-stats $s; ovs-ofctl -O OpenFlow13 dump-meters $s; done | sort") +
			d.run("h12", "tc class show dev "+detourDevice("tx")+" | grep 'class htb' | grep -v leaf | cut -d ' ' -f 3,5 | sort") + d.log("h11") + d.log("h12")
	}
	before, refusals := state(), strings.Count(d.log(stale), outranked)
	d.unharmed("it is resumed", func() {
		must(d, d.running[stale].Process.Signal(syscall.SIGCONT))
		labtest.Eventually(d, func() error {
			if strings.Count(d.log(stale), outranked) == refusals {
				return errors.New("it has not tried a switch")
			}
			return nil
		})
	})
	if after := state(); after != before {
		d.Errorf("the switches and agents went from\n%s\nto\n%s", before, after)
	}
	d.unharmed("it rejoins", func() {
		d.run(stale, strings.ReplaceAll(routes, "VERB", "del"))
		d.settle(controllers...)
	})
	apply(60 * mbit)
}

func (d *drill) awaitGranted(granted string) {
	labtest.Eventually(d, func() error {
		for _, host := range []string{"h11", "h12"} {
			if !strings.Contains(d.run(host, "curl -sS --noproxy '*' 127.0.0.1:7681/metrics"), "\nparley_agent_granted "+granted) {
				time.Sleep(100 * time.Millisecond)
				return fmt.Errorf("granted is not %s on %s", granted, host)
			}
		}
		return nil
	})
}

func (d *drill) killAllControllers() {
	least, _, _ := during(d.shares, d.udp, func() {
		d.within("seconds until agents fall back", timed(func() {
			d.kill("c1")
			d.kill("c2")
			d.awaitGranted("0")
		}), 4, 5.5)
	})
	d.within("with no controller, the guaranteed flow's worst second", least[d.tcp], withNoController, 1.1)
	d.within("seconds until shares return", timed(func() {
		d.start(controllers...)
		d.awaitGranted("1")
		labtest.Eventually(d, func() error {
			if a, err := d.at("c1").Allocations(d.Context(), api.Filter{Limited: true, Direction: "tx"}); err != nil || len(a.Endpoints) != 2 {
				return fmt.Errorf("limited: %v, %w", a, err)
			}
			return nil
		})
		settle(d, d.udp, 30*mbit)
		settle(d, d.tcp, 60*mbit)
	}), 0, 5)
	d.settle(controllers...)
}

func (d *drill) breakEtcd() {
	write := func() error {
		file := services(floor60)
		file.Data = fmt.Appendf(file.Data, "\n# %v\n", time.Now())
		_, err := d.at("c2").Apply(d.Context(), api.Write{}, file)
		return err
	}
	d.unharmed("a member of etcd restarts", func() {
		d.kill("e1")
		labtest.Eventually(d, write)
		d.start("e1")
	})
	d.unharmed("etcd loses its quorum", func() {
		d.kill("e2")
		d.kill("e3")
		if refusal, ok := errors.AsType[*api.Error](write()); !ok || refusal.Status != http.StatusServiceUnavailable || !strings.Contains(refusal.Message, "etcd is unavailable") {
			d.Errorf("a write gave %v", refusal)
		}
		labtest.Eventually(d, func() error {
			if status := d.status("c1"); !slices.ContainsFunc(status.Warnings, func(w api.Warning) bool { return w.Code == "no_etcd" }) {
				return fmt.Errorf("%+v", status)
			}
			return nil
		})
	})
	d.stop(d.tcp) // the loop still works
	d.expect(want{d.udp: 90 * mbit})
	must(d, d.tcp.Send(true))
	d.expect(d.shares)
	d.unharmed("etcd regains it", func() {
		d.start("e2", "e3")
		labtest.Eventually(d, write)
		d.settle(controllers...)
	})
}

func (d *drill) cutManagement() {
	owner := d.owner()
	d.unharmed("an owner is cut off", func() {
		d.link("down", owner)
		d.settle(other(owner))
	})
	least, _, _ := during(d.shares, d.udp, func() {
		d.link("down", other(owner))
		d.awaitGranted("0")
	})
	d.within("with both cut off, the guaranteed flow's worst second", least[d.tcp], withNoController, 1.1)
	d.link("up", controllers...)
	d.settle(controllers...)
}

func (d *drill) applyAmidKills() {
	least, _, _ := during(d.shares, d.udp, func() {
		applyRounds(d, func(writer int) api.Client { return d.at(controllers[writer%2]) }, func(round int) {
			victims := []string{controllers[round%2]}
			if round%20 == 10 {
				victims = append(victims, etcds[round/20%3])
			}
			for _, name := range victims {
				d.kill(name)
				d.start(name)
			}
		})
		d.settle(controllers...)
	})
	d.Logf("the guaranteed flow's worst second: %.2f", least[d.tcp])
}

// Here the racks' owners need each other: for a fabric cap, and for the meters of a spine that hold a host with no agent.
func TestDrillControllersShareAFabricAndASpine(t *testing.T) {
	topology := strings.NewReplacer(`"spine1:2", rate: 100Mbit`, `"spine1:2", rate: 300Mbit`).Replace(layout.LeafSpine(4, 2, 1, "100Mbit"))
	c := upCluster(t, topology, "{"+serviceA+", rack: {floor: 60Mbit}}, {"+serviceB+"}, {name: c, match: {peer_port: 5300}, fabric: {tx: {max: 20Mbit}}}", "h2-1")
	d := &drill{cluster: c, tcp: c.send(steady(traffic.Flow{From: "h1-1", To: "h3-1", Port: 5000, TCP: 1}))}
	d.udp = c.send(traffic.Flow{From: "h2-1", To: "h3-2", Port: 5100, UDP: 100 * mbit})
	d.shares = want{d.tcp: 60 * mbit, d.udp: 30 * mbit}
	for from, to := range map[string]string{"h1-2": "h4-1", "h2-2": "h4-2", "h3-2": "h1-2", "h4-2": "h2-2"} {
		d.shares[c.send(traffic.Flow{From: from, To: to, Port: 5300, UDP: 15 * mbit})] = 5 * mbit
	}
	c.expect(d.shares)
	for _, name := range controllers {
		e, err := c.at(name).Explain(t.Context(), api.Filter{Service: "c", Direction: "tx"})
		must(t, err)
		if len(e.Findings) != 1 || e.Findings[0].Hosts != 4 || e.Findings[0].Constraint.Service != "c" {
			t.Errorf("%s explains %+v", name, e)
		}
	}
	network, err := c.at("c2").Discover(t.Context())
	must(t, err)
	if len(network.Switches) != 5 || len(network.Links) != 4 {
		t.Errorf("discovered %+v", network)
	}
	for _, name := range controllers {
		d.attempt(func() { d.killAndRestart(name) })
	}
}
