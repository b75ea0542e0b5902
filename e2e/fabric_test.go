package e2e

import (
	"fmt"
	"math"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/experiment/layout"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/lab"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

func TestTheFabricIsSharedAmongRacks(t *testing.T) {
	r := up(t, layout.LeafSpine(3, 2, 1, "200Mbit"), `{name: tenant, fabric: {tx: {max: 60Mbit}}, services: [
	  {`+serviceA+`}, {`+serviceB+`, fabric: {weight: 2, rx: {max: 30Mbit}}}]}`)
	flow := func(from, to string, port uint16) *traffic.Probe {
		return r.send(traffic.Flow{From: from, To: to, Port: port, UDP: 70 * mbit})
	}
	// Racks share equally, however many of their hosts send.
	two, one := []*traffic.Probe{flow("h1-1", "h3-1", 5000), flow("h1-2", "h3-2", 5000)}, flow("h2-1", "h3-1", 5001)
	r.expect(want{one: 30 * mbit}.each(15*mbit, two...))
	r.stop(two...)
	// The senders that their receivers hold back keep up to 15% of room to grow.
	r.expectWithin(0.2, want{one: 30 * mbit, flow("h3-1", "h1-1", 5100): 15 * mbit, flow("h3-2", "h2-1", 5100): 15 * mbit})
}

// twoSpines starts two services of many flows between two racks, each with two links of 50Mbit.
func twoSpines(t testing.TB) (r rig, a, b *traffic.Probe) {
	r = up(t, layout.LeafSpine(2, 2, 2, "50Mbit"), "{"+serviceA+", rack: {weight: 2}}, {"+serviceB+"}")
	a, b = r.send(traffic.Flow{From: "h1-1", To: "h2-1", Port: 5000, TCP: 16}), r.send(traffic.Flow{From: "h1-2", To: "h2-2", Port: 5100, TCP: 16, IPv6: true})
	r.expectBothSpines(a, b)
	return r, a, b
}

// expectBothSpines waits until the two get more than one link carries, in the ratio of their weights.
// How much more is up to the hash: the marks of the fuller link slow all flows to a receiver.
func (r rig) expectBothSpines(a, b *traffic.Probe) {
	r.Helper()
	labtest.Eventually(r, func() error {
		lap := traffic.Watch(a, b)
		time.Sleep(2 * time.Second)
		rates := lap()
		if total := traffic.Sum(rates); total < 55*mbit || total > 99*mbit || math.Abs(ratio(rates[0], 2*rates[1])-1) > 0.25 {
			return fmt.Errorf("they get %v, want 2:1 of 55 to 90Mbit", rates)
		}
		return nil
	})
}

func TestTrafficTakesBothSpinesAndSurvivesACut(t *testing.T) {
	r, a, b := twoSpines(t)
	for _, link := range []string{"spine1+2", "tor1+52"} {
		r.run(lab.Switches, "ip link set "+link+" down")
		r.expect(want{a: 30 * mbit, b: 15 * mbit})
		r.run("h1-1", "ip neighbor flush all; ping -c 1 -w 10 10.0.2.2; ping -c 1 -w 10 fd00::2:2")
		r.run(lab.Switches, "ip link set "+link+" up")
	}
	r.expectBothSpines(a, b)
}

// stranger has a guaranteed TCP flow into rack 3, and a flood into it from h2-1 at twice its capacity.
func stranger(t testing.TB, agentless ...string) (r rig, tcp, udp *traffic.Probe) {
	topology := strings.NewReplacer(`"spine1:2", rate: 100Mbit`, `"spine1:2", rate: 300Mbit`).Replace(layout.LeafSpine(3, 2, 1, "100Mbit"))
	r = up(t, topology, "{"+serviceA+", rack: {floor: 60Mbit}}, {"+serviceB+"}", agentless...)
	udp = r.send(traffic.Flow{From: "h2-1", To: "h3-2", Port: 5100, UDP: 200 * mbit})
	return r, r.send(traffic.Flow{From: "h1-1", To: "h3-1", Port: 5000, TCP: 1}), udp
}

func TestDrillAHostWithNoAgentCannotFloodAnotherRack(t *testing.T) {
	r, tcp, udp := stranger(t)
	r.expect(want{tcp: 60 * mbit, udp: 30 * mbit})
	must(t, r.StopAgent("h2-1", syscall.SIGKILL))
	r.expectWarnings("no_agent host h2-1")
	time.Sleep(4 * time.Second) // until its limiters have lapsed
	r.expect(want{tcp: 60 * mbit, udp: 30 * mbit})

	// Nor can it starve its own service, at another endpoint or at the same one.
	other := r.send(traffic.Flow{From: "h1-2", To: "h3-1", Port: 5101, TCP: 1})
	r.expect(want{tcp: 60 * mbit, udp: 15 * mbit, other: 15 * mbit})
	r.stop(other)
	r.expectWithin(0.15, want{tcp: 60 * mbit, udp: 15 * mbit, r.send(traffic.Flow{From: "h1-2", To: "h3-2", Port: 5102, TCP: 1}): 15 * mbit})
}

func TestAnAgentThatReportsNothingIsFlaggedAndHeld(t *testing.T) {
	r := up(t, uplink, floor60, "h12")
	conn, err := grpc.NewClient("unix:"+filepath.Join(r.Dir(), "agents.sock"), grpc.WithTransportCredentials(insecure.NewCredentials()))
	must(t, err)
	defer conn.Close()
	stream, err := agentpb.NewControllerClient(conn).Attach(t.Context())
	must(t, err)
	go func() {
		for stream.Send(&agentpb.Report{Host: "h12", Shaping: true}) == nil {
			time.Sleep(500 * time.Millisecond)
		}
	}()
	r.expectWarnings()
	r.expect(want{r.send(oneTCP): 60 * mbit, r.send(flood): 30 * mbit})
	r.expectWarnings("under_reports host h12")
}

// churn changes a cap once a second under a flood with no agent, and returns what passed over what was allowed.
func churn(t testing.TB, seconds int) float64 {
	r := up(t, uplink, floor60, "h11", "h12", "h21")
	udp, other := r.send(flood), r.send(traffic.Flow{From: "h11", To: "h21", Port: 5201, UDP: 80 * mbit})
	r.expect(want{udp: 30 * mbit, other: 60 * mbit})
	start, before, allowed := time.Now(), udp.Received(), units.Size(0)
	for i := range seconds {
		floor := []units.Rate{50 * mbit, 60 * mbit}[i%2]
		r.apply(strings.Replace(floor60, "60Mbit", floor.String(), 1))
		time.Sleep(time.Until(start.Add(time.Duration(i+1) * time.Second)))
		allowed += (90*mbit - floor).Over(time.Second)
	}
	return float64(udp.Received()-before) / float64(allowed)
}

func TestDrillAMeterThatChangesEachRoundKeepsItsRate(t *testing.T) {
	if passed := churn(t, 8); passed < 0.87 || passed > 1.13 {
		t.Errorf("it passed %.2f of its rate", passed)
	}
}

func TestDrillOthersTablesSurviveAndParleysAreRepaired(t *testing.T) {
	r := up(t, strings.Replace(uplink, "forwarding: normal", "forwarding: table:5", 1), floor60, "h12")
	const ofctl = "ovs-ofctl -O OpenFlow13 "
	r.run(lab.Switches, ofctl+"add-flow tor1 table=5,priority=9,udp,tp_dst=9,actions=drop;"+ofctl+"add-flow tor1 table=1,priority=9,udp,tp_dst=9,actions=drop")
	const theirs = ofctl + "dump-flows --no-stats tor1 cookie=0/-1"
	before, udp := r.run(lab.Switches, theirs), r.send(flood)
	r.apply("{name: b, match: [{port: 5202}], rack: {tx: {max: 20Mbit}}}")
	must(t, r.StopController(syscall.SIGKILL))
	must(t, r.StartController(t.Context()))
	r.expectWarnings("no_agent host h12")
	r.expect(want{udp: 20 * mbit})

	const meters = "for m in $(" + ofctl + "dump-meters tor1 | grep -o '^meter=[0-9]*'); do " + ofctl
	for _, damage := range []string{
		meters + "mod-meter tor1 $m,kbps,band=type=drop,rate=900000; done",
		meters + "del-meter tor1 $m; done",
		ofctl + "mod-flows tor1 table=0,udp,actions=goto_table:5",
	} {
		r.run(lab.Switches, damage)
		r.expect(want{udp: 20 * mbit})
	}
	if after := r.run(lab.Switches, theirs); after != before {
		t.Errorf("others' flows went from\n%sto\n%s", before, after)
	}
}

func TestDiscoveryFindsWhatWasBuilt(t *testing.T) {
	r := up(t, layout.LeafSpine(2, 2, 2, "50Mbit"), "")
	found, _, err := policy.Check(document.File{Data: []byte(labtest.Run(t, binary(t), "discover", "--server", r.Client().Server, "--scan", "10.0.0.0/22"))})
	must(t, err)
	describe := func(p *policy.Policy) (text string) {
		for _, rack := range p.Topology.Racks {
			for _, l := range rack.Uplinks {
				text += fmt.Sprintln(rack.Switch.Name, l.End(rack.Switch).Number, l.FarEnd(rack.Switch).Switch.DPID, l.FarEnd(rack.Switch).Number)
			}
			for _, h := range rack.Hosts {
				text += fmt.Sprintln(h.Name, h.Port, h.Addresses[0])
			}
		}
		return text
	}
	if got, built := describe(found), describe(&policy.Policy{Topology: r.Topology()}); got != built {
		t.Errorf("found\n%swant\n%s", got, built)
	}
	if flows := r.run(lab.Switches, "ovs-ofctl -O OpenFlow13 dump-flows tor1"); strings.Contains(flows, "CONTROLLER") {
		t.Error(flows)
	}
}

// The link into rack r2 has a long queue and does not mark ECN, as many switches have it.
func TestDrillAGuaranteedFlowDoesNotCreepBesideAFloodWithNoAgent(t *testing.T) {
	r := up(t, layout.LeafSpine(3, 2, 1, "100Mbit"), storageFloor, "h3-1")
	r.run(lab.Switches, "tc qdisc replace dev spine1+2 root tbf rate 100mbit burst 50k limit 500k; tc qdisc del dev spine1+2 clsact")
	tcp := r.open(traffic.Flow{From: "h1-1", To: "h2-1", Port: 5201, TCP: 1, Congestion: "cubic"})
	udp := r.open(traffic.Flow{From: "h3-1", To: "h2-2", Port: 5202, UDP: 150 * mbit})
	r.expectWarnings("no_agent host h3-1")

	// One start may meet a stall of the machine. With the fault, most starts are slow.
	starts, mayBeSlow := 4, 1
	if *strict {
		starts, mayBeSlow = 20, 0
	}
	slow := 0
	for range starts {
		time.Sleep(2 * time.Second) // until both are forgotten
		start := time.Now()
		must(t, udp.Send(true))
		must(t, tcp.Send(true))
		const window = 250 * time.Millisecond
		for lap, rate := traffic.Watch(tcp), units.Rate(0); rate < 54*mbit && time.Since(start) < 5*time.Second; rate = lap()[0] {
			time.Sleep(window)
		}
		t.Logf("it has 90%% of its floor after %v", time.Since(start).Round(10*time.Millisecond))
		if time.Since(start) > 2*time.Second+window/5 {
			slow++
		}
		r.stop(tcp, udp)
	}
	if slow > mayBeSlow && !instrumented {
		t.Errorf("%d starts of %d were slow", slow, starts)
	}
}
