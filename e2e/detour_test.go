package e2e

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/units"
)

// These tests are of when traffic goes on at once, and when it takes the detour.

// detourDevice is a shell word for the device in which a host's one agent queues a direction.
func detourDevice(direction string) string {
	return "$(ls /sys/class/net | grep parley-" + direction + ")"
}

// number runs a shell command that prints one.
func (r rig) number(host, command string) (n int) {
	r.Helper()
	_, err := fmt.Sscan(r.run(host, command), &n)
	must(r, err)
	return n
}

// detoured returns how many packets of a direction have passed a host's queues.
func (r rig) detoured(host, direction string) int {
	return r.number(host, "cat /sys/class/net/"+detourDevice(direction)+"/statistics/tx_packets")
}

func TestTrafficWithinItsLimitsTakesNoDetour(t *testing.T) {
	r := up(t, pair("10Gbit"), "{"+serviceA+", machine: {max: 5Gbit}}, {"+serviceB+", machine: {tx: {max: 10Mbit}}}")
	r.expect(want{r.send(udpAToB): 40 * mbit})
	if sent, received := r.detoured("a", "tx"), r.detoured("b", "rx"); sent+received > 0 {
		t.Errorf("%d packets waited at the sender, and %d at the receiver", sent, received)
	}

	// Nor does a flood into another service's cap change that.
	flood := r.send(traffic.Flow{From: "a", To: "b", Port: 5100, UDP: 100 * mbit})
	r.expect(want{flood: 10 * mbit})
	if waited, capped := r.detoured("a", "tx"), int(flood.Received()/1514); waited > capped+200 || waited < capped-200 {
		t.Errorf("%d packets waited, and %d were of the flood", waited, capped)
	}
}

// With no agent running, nothing ticks.
func TestAMachineGuaranteeHoldsWithNoTick(t *testing.T) {
	r := up(t, pair("50Mbit"), "{"+serviceA+", machine: {floor: 30Mbit}}, {"+serviceB+"}")
	must(t, r.StopController(syscall.SIGKILL))
	must(t, r.StopAgent("a", syscall.SIGKILL))
	must(t, r.StopAgent("b", syscall.SIGKILL))
	flood := r.send(traffic.Flow{From: "a", To: "b", Port: 5100, UDP: 100 * mbit})
	awaitRate(t, flood, 45*mbit)
	guaranteed := r.send(udpAToB)
	if first := rateOver(200*time.Millisecond, guaranteed)[0]; first < 24*mbit {
		t.Errorf("in its first 200 ms, it got %v", first)
	}
	if rates := rateOver(time.Second, guaranteed, flood); rates[0] < 28*mbit || traffic.Sum(rates) > 47*mbit {
		t.Errorf("it then got %v, and the flood %v", rates[0], rates[1])
	}
}

func (r rig) retransmitted(host string) int {
	return r.number(host, "nstat -asz TcpRetransSegs | awk '/Tcp/ {print $2}'")
}

// retransmissionsAcrossLimits has a TCP flow enter and leave its cap some times, on a plain veth that loses nothing.
func retransmissionsAcrossLimits(t testing.TB, direction string, times int) int {
	r := up(t, pair("10Gbit"), "{"+serviceA+", machine: {"+direction+": {max: 100Mbit}}}", "a", "b")
	r.joinDirectly()
	for _, host := range []string{"a", "b"} {
		r.background(r.agentCommand(host, "--interface", "direct"))
	}
	r.expectWarnings()
	sink := r.open(traffic.Flow{From: "a", To: "b", Port: 5000, TCP: 1})
	conn := r.dial("a", r.at("b", 5000))
	chunk, written := make([]byte, 4000), 0
	write := func(chunks int, pause time.Duration) {
		for range chunks {
			_, err := conn.Write(chunk)
			must(t, err)
			written += len(chunk)
			time.Sleep(pause)
		}
	}
	before := r.retransmitted("a")
	for range times {
		write(100, time.Millisecond) // a third of the cap
		write(100, 0)
	}
	labtest.Eventually(t, func() error {
		if got := sink.Received(); got < units.Size(written) {
			return fmt.Errorf("%v have arrived", got)
		}
		return nil
	})
	host := map[string]string{"tx": "a", "rx": "b"}[direction]
	waited, all := r.detoured(host, direction), written/1448
	t.Logf("%d of %d segments waited", waited, all)
	if waited < all/10 || waited > all*9/10 {
		t.Error("the flow did not enter and leave its limit")
	}
	return r.retransmitted("a") - before
}

func TestEnteringAndLeavingALimitCausesNoRetransmission(t *testing.T) {
	// A stall of the machine may make TCP probe for a loss.
	if n := retransmissionsAcrossLimits(t, "tx", 20); n > 2 {
		t.Errorf("%d segments were sent again", n)
	}
}

func thousandServices(prefix string, limit units.Rate) string {
	var list []string
	for i := range 1000 {
		list = append(list, fmt.Sprintf("{name: %s%d, match: {port: %d}, hosts: a, machine: {tx: {max: %v}}}", prefix, i, 5000+i, limit))
	}
	return strings.Join(list, ",")
}

func TestAThousandServicesAreReplacedSoon(t *testing.T) {
	r := up(t, pair("100Mbit"), thousandServices("old", 3*mbit))
	flow := r.send(traffic.Flow{From: "a", To: "b", Port: 5500, UDP: 20 * mbit})
	awaitRate(t, flow, 3*mbit)
	start := time.Now()
	r.apply(thousandServices("new", 9*mbit))
	for rate := units.Rate(0); rate < 8*mbit && time.Since(start) < 10*time.Second; {
		rate = rateOver(100*time.Millisecond, flow)[0]
	}
	took := time.Since(start)
	t.Logf("the new cap is in force after %v", took)
	if took > 2*time.Second && !instrumented {
		t.Fail()
	}
	r.expect(want{flow: 9 * mbit})
	if log := labtest.Run(t, "cat", r.Dir()+"/agent.a.log"); strings.Contains(log, "WARN") {
		t.Error(log)
	}
}

func TestABacklogDoesNotOutliveItsRate(t *testing.T) {
	r := up(t, pair("1Gbit"), "{"+serviceA+", machine: {tx: {max: 100Mbit}}}")
	var floods []*traffic.Probe
	for i := range uint16(4) {
		floods = append(floods, r.send(traffic.Flow{From: "a", To: "b", Port: 5000 + i, UDP: 50 * mbit}))
	}
	awaitRate(t, floods[0], 25*mbit)
	r.apply("{" + serviceA + ", machine: {tx: {max: 200kbit}}}")
	time.Sleep(time.Second)
	r.stop(floods...)
	time.Sleep(time.Second)
	if late := traffic.Sum(rateOver(time.Second/2, floods...)); late > 0 {
		t.Errorf("a second after they have stopped, %v still arrives", late)
	}
}
