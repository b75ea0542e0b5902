package e2e

import (
	"errors"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/lab"
)

const (
	floor60  = "{name: a, match: [{port: 5201}], rack: {floor: 60Mbit}}, {name: b, match: [{port: 5202}]}"
	weighted = "{name: a, match: [{port: 5201}]}, {name: b, match: [{port: 5202}], rack: {weight: 3}}"
)

var (
	oneTCP = traffic.Flow{From: "h11", To: "h21", Port: 5201, TCP: 1}
	flood  = traffic.Flow{From: "h12", To: "h21", Port: 5202, UDP: 150 * mbit}
)

func TestAGuaranteeHoldsAndIdleBandwidthIsUsed(t *testing.T) {
	for name, agentless := range map[string][]string{"with agents": nil, "the flooding host has no agent": {"h12"}} {
		t.Run(name, func(t *testing.T) {
			r := up(t, uplink, floor60, agentless...)
			b := r.send(flood)
			r.expect(want{b: 90 * mbit})
			a := r.send(oneTCP)
			r.expect(want{a: 60 * mbit, b: 30 * mbit})
			must(t, b.Send(false))
			r.expect(want{a: 90 * mbit})
			must(t, b.Send(true))
			r.expect(want{a: 60 * mbit, b: 30 * mbit})
			must(t, a.Send(false))
		})
	}
}

func TestSwitchesAloneHoldAFloodToItsShare(t *testing.T) {
	r := up(t, uplink, floor60, "h11", "h12", "h21")
	r.expectWarnings("no_agent host h11", "no_agent host h12", "no_agent host h21")
	b := r.send(flood)
	r.expect(want{b: 90 * mbit})
	a := r.send(traffic.Flow{From: "h11", To: "h21", Port: 5201, UDP: 80 * mbit})
	r.expect(want{a: 60 * mbit, b: 30 * mbit})
}

func TestAgentsAloneShareARackWithNoSwitch(t *testing.T) {
	r := up(t, `{kind: topology, version: 1, racks: [
	  {name: r1, rate: 100Mbit, hosts: [{name: h11, rate: 200Mbit, addresses: [10.0.1.1]}, {name: h12, rate: 200Mbit, addresses: [10.0.1.2]}]},
	  {name: r2, rate: 1Gbit, hosts: [{name: h21, rate: 200Mbit, addresses: [10.0.2.1]}]}]}`, floor60)
	b := r.send(flood)
	r.expect(want{r.send(oneTCP): 60 * mbit, b: 30 * mbit})
}

func TestDrillPolicyEditsUnderTraffic(t *testing.T) {
	r := up(t, uplink, weighted)
	a := r.send(traffic.Flow{From: "h11", To: "h21", Port: 5201, TCP: 8})
	b := r.send(traffic.Flow{From: "h12", To: "h21", Port: 5202, TCP: 1})
	r.expect(want{a: 90 * mbit / 4, b: 3 * 90 * mbit / 4})

	_, err := r.Client().Apply(t.Context(), api.Write{}, services("{name: a, rack: {min: 60Mbit}}, {name: b, rack: {min: 40Mbit}}"))
	if !errors.As(err, new(document.Problems)) || !strings.Contains(err.Error(), "10Mbit short") {
		t.Errorf("overbooking gave %v", err)
	}
	r.expect(want{a: 90 * mbit / 4, b: 3 * 90 * mbit / 4})

	// The flows move to other services, and from there into a deeper tree.
	r.apply("{name: c, match: [{port: 5202}], rack: {max: 10Mbit}}")
	r.expect(want{a: 80 * mbit, b: 10 * mbit})
	r.apply(`{name: c, rack: {max: 60Mbit}, services: [
	  {name: x, match: [{port: 5201}], rack: {min: 20Mbit}}, {name: y, match: [{port: 5202}]}]}`)
	r.expect(want{a: 40 * mbit, b: 20 * mbit})
	must(t, errors.Join(a.Send(false), b.Send(false)))
}

func TestTheMachineScope(t *testing.T) {
	r := up(t, strings.ReplaceAll(uplink, "200Mbit", "50Mbit"),
		"{name: a, match: [{port: 5201}], machine: {floor: 30Mbit}}, {name: b, match: [{port: 5202}], rack: {max: 1Mbit}}")
	// Traffic within the rack does not meet the rack's max.
	a, b := r.send(oneTCP), r.send(traffic.Flow{From: "h11", To: "h12", Port: 5202, UDP: 80 * mbit})
	r.expect(want{a: 30 * mbit, b: 15 * mbit})

	must(t, r.StopController(syscall.SIGKILL))
	must(t, a.Send(false))
	r.expect(want{b: 45 * mbit})
	must(t, a.Send(true))
	r.expect(want{a: 30 * mbit, b: 15 * mbit})
}

func TestDrillARestartedControllerTakesOverInPlace(t *testing.T) {
	r := up(t, uplink, floor60, "h12")
	r.run(lab.Switches, `ovs-ofctl -O OpenFlow13 add-meter tor1 meter=1,kbps,band=type=drop,rate=1000
		ovs-ofctl -O OpenFlow13 add-flow tor1 priority=40000,udp,tp_dst=9,actions=meter:1,normal`)
	a, b := r.send(oneTCP), r.send(flood)
	r.expect(want{a: 60 * mbit, b: 30 * mbit})
	const others = `ovs-ofctl -O OpenFlow13 dump-flows --no-stats tor1 | grep 40000
		ovs-ofctl -O OpenFlow13 dump-meter tor1 meter=1 | grep rate=1000`
	before := r.run(lab.Switches, others)

	must(t, r.StopController(syscall.SIGKILL))
	must(t, r.StartController(t.Context()))
	r.expectWarnings("no_agent host h12")
	r.expect(want{a: 60 * mbit, b: 30 * mbit})
	if after := r.run(lab.Switches, others); after != before {
		t.Errorf("another's flow and meter went from\n%sto\n%s", before, after)
	}
	must(t, a.Send(false))
}

func TestDrillSteadySharesCauseNoWrites(t *testing.T) {
	labtest.NeedPrograms(t, "strace", "pgrep")
	const capped = "{name: b, match: [{port: 5202-5203}], rack: {tx: {max: 40Mbit}}}"
	r := up(t, uplink, capped)
	r.expect(want{r.send(traffic.Flow{From: "h11", To: "h21", Port: 5203, UDP: 30 * mbit}): 20 * mbit, r.send(traffic.Flow{From: "h12", To: "h21", Port: 5202, UDP: 30 * mbit}): 20 * mbit})
	// sees looks at the kinds of an agent's netlink messages and of its switch's, over the same 3 s.
	sees := func(writes bool) error {
		var netlink strings.Builder
		trace := r.Command(t.Context(), "h12", "sh", "-c", `timeout 3 strace -f -e trace=sendto -p $(pgrep --ns $$ --nslist net -x parley) 2>&1 | grep -o 'RTM_[A-Z]*' | sort -u`)
		trace.Stdout = &netlink
		must(t, trace.Start())
		seen := r.run(lab.Switches, "timeout 3 ovs-ofctl snoop tor1 2>&1 | grep -o '^OFP[A-Z_]*' | sort -u")
		must(t, trace.Wait())
		seen += netlink.String()
		has := func(kind string) bool { return strings.Contains(seen, kind) }
		if !has("OFPST_METER") || !has("RTM_GETTCLASS") || has("METER_MOD") != writes || (has("RTM_NEW") || has("RTM_DEL")) != writes {
			return errors.New(seen)
		}
		return nil
	}
	labtest.Eventually(t, func() error { return sees(false) })

	applied := make(chan error)
	time.AfterFunc(time.Second, func() {
		_, err := r.Client().Apply(t.Context(), api.Write{}, services(strings.Replace(capped, "40", "10", 1)))
		applied <- err
	})
	must(t, errors.Join(sees(true), <-applied))
}
