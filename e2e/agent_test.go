package e2e

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/units"
)

// pair has the hosts a and b in one rack with no switch.
func pair(rate string) string {
	return fmt.Sprintf(`{kind: topology, version: 1, racks: [{name: r, hosts: [
	  {name: a, rate: %s, addresses: [10.0.0.1, 10.8.0.0/24]}, {name: b, rate: %[1]s, addresses: [10.0.0.2]}]}]}`, rate)
}

// joinDirectly moves the traffic between a and b to a plain veth named "direct".
func (r rig) joinDirectly() {
	r.run("a", "ip link add direct up type veth peer name direct netns parley.test.b; ip route replace 10.0.0.2 dev direct src 10.0.0.1")
	r.run("b", "ip link set direct up; ip route replace 10.0.0.1 dev direct src 10.0.0.2")
}

func (r rig) agentCommand(host string, args ...string) *exec.Cmd {
	return r.Command(r.Context(), host, binary(r), append([]string{"agent", "--name", host, r.controllerFlag()}, args...)...)
}

// background runs a command until the test ends, or the returned function is called.
func (r rig) background(cmd *exec.Cmd) (stop func()) {
	must(r, cmd.Start())
	stop = func() {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		_ = cmd.Wait()
	}
	r.Cleanup(stop)
	return stop
}

func (r rig) refused(cmd *exec.Cmd, text string) {
	r.Helper()
	if out, _ := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != 1 || !strings.Contains(string(out), text) {
		r.Errorf("%v: %s", cmd.ProcessState, out)
	}
}

// counter returns the "tx_bytes" or the "rx_bytes" of a host's interface. It starts no program, which under emulation would take long enough to skew a rate.
func (r rig) counter(host, name string) (bytes units.Size) {
	must(r, r.Do(host, func() error {
		link, err := netlink.LinkByName("eth0")
		if err != nil {
			return err
		}
		counts := link.Attrs().Statistics
		bytes = units.Size(map[string]uint64{"tx_bytes": counts.TxBytes, "rx_bytes": counts.RxBytes}[name])
		return nil
	}))
	return bytes
}

var udpAToB = traffic.Flow{From: "a", To: "b", Port: 5000, UDP: 40 * mbit}

func TestDrillTheAgentIsAGoodGuest(t *testing.T) {
	r := up(t, pair("1Gbit"), "{"+serviceA+", machine: {tx: {max: 10Mbit}}}", "a")
	r.joinDirectly()
	const others = "tc qdisc add dev direct clsact; tc filter add dev direct egress prio 5 u32 match ip dport 5100 0xffff action mirred egress redirect dev lo"
	r.run("a", others)
	r.run("a", "tc qdisc add dev direct root handle 1: tbf rate 1gbit burst 1m limit 1m")
	const state = "ls /sys/class/net; tc qdisc show dev direct; tc filter show dev direct ingress; tc filter show dev direct egress"
	before := r.run("a", state)

	stop := r.background(r.agentCommand("a", "--interface", "direct", "--replace-qdisc"))
	flow, diverted := r.send(udpAToB), r.send(traffic.Flow{From: "a", To: "b", Port: 5100, UDP: mbit})
	r.expect(want{flow: 10 * mbit, diverted: 0})
	r.refused(r.agentCommand("a", "--interface", "direct"), "another agent")
	r.refused(r.agentCommand("a", "--interface", "direct", "--clean"), "another agent")
	r.stop(diverted)

	if sent := r.number("a", "tc -s qdisc show dev direct root | awk '/Sent/ {print $4}'"); sent < 1000 {
		t.Errorf("the host's own qdisc has passed %d packets", sent)
	}
	for _, damage := range []string{"tc qdisc del dev %s root", "ip link del %s", "ip link set %s down"} {
		r.run("a", fmt.Sprintf(damage, detourDevice("tx")))
		time.Sleep(300 * time.Millisecond)
		awaitRate(t, flow, 10*mbit)
	}
	r.run("a", "tc qdisc del dev direct clsact")
	r.detachPrograms("a", "direct")
	r.expect(want{flow: 10 * mbit})
	r.run("a", "ip link del direct")
	r.joinDirectly()
	r.run("a", strings.Replace(others, "add dev direct clsact", "replace dev direct clsact", 1))
	r.run("a", "tc qdisc add dev direct root handle 1: tbf rate 1gbit burst 1m limit 1m")
	r.expect(want{flow: 10 * mbit})

	// The static policy outlives the agent, until it is removed.
	stop()
	r.expect(want{flow: 10 * mbit})
	must(t, r.agentCommand("a", "--interface", "direct", "--clean").Run())
	r.expect(want{flow: 40 * mbit})
	if after := r.run("a", state); withoutIndexes(after) != withoutIndexes(before) {
		t.Errorf("the interface had\n%sand now has\n%s", before, after)
	}
}

func withoutIndexes(tc string) (text string) {
	for line := range strings.Lines(tc) {
		if !strings.Contains(line, "index") {
			text += line
		}
	}
	return text
}

// classesDownToLanes lists the three upper levels of a host's tx classes. Limiters are below those, and come and go with feedback.
func (r rig) classesDownToLanes(host string) (classes []string) {
	shown := r.run(host, "tc class show dev "+detourDevice("tx"))
	parents := map[string]string{}
	for _, found := range regexp.MustCompile(`class htb (\S+) parent (\S+)`).FindAllStringSubmatch(shown, -1) {
		parents[found[1]] = found[2]
	}
	for class, parent := range parents {
		if parents[parents[parent]] == "" {
			classes = append(classes, class+" under "+parent)
		}
	}
	slices.Sort(classes)
	return classes
}

func TestDrillARestartLeavesNoGap(t *testing.T) {
	r := up(t, uplink, "{name: a, match: [{port: 5201}], rack: {weight: 2}}, {name: b, match: [{port: 5202}]}")
	tcp, udp := r.send(oneTCP), r.send(flood)
	r.expect(want{tcp: 60 * mbit, udp: 30 * mbit})
	// The switch would hide a gap from the receiver, so the sender's own counter is read too.
	sent := func() units.Size { return r.counter("h12", "tx_bytes") }
	classes := r.classesDownToLanes("h12")
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		start, before, lap := time.Now(), sent(), traffic.Watch(udp)
		must(t, r.StopAgent("h12", signal))
		must(t, r.StartAgent("h12"))
		time.Sleep(1500 * time.Millisecond)
		if received, rate := lap()[0], (sent() - before).Per(time.Since(start)); received < 25*mbit && !instrumented || rate > 35*mbit {
			t.Errorf("across %v the flood sent %v, and %v arrived", signal, rate, received)
		}
	}
	if after := r.classesDownToLanes("h12"); len(classes) < 7 || !slices.Equal(after, classes) {
		t.Errorf("the classes went from\n%v to\n%v", classes, after)
	}

	// The grant of a dead agent lapses. Its switch goes on alone.
	must(t, r.StopAgent("h12", syscall.SIGKILL))
	r.expect(want{tcp: 60 * mbit, udp: 30 * mbit})
	r.stop(tcp)
	r.expect(want{udp: 90 * mbit})
}

func TestAnAgentRestartsWithNoController(t *testing.T) {
	r := up(t, pair("1Gbit"), "{"+serviceA+", machine: {rx: {max: 10Mbit}}}")
	must(t, r.StopController(syscall.SIGKILL))
	for _, host := range []string{"a", "b"} {
		must(t, r.StopAgent(host, syscall.SIGKILL))
		must(t, r.StartAgent(host))
	}
	r.expect(want{r.send(udpAToB): 10 * mbit})
}

func TestASenderRecoversFromIgnoringFeedback(t *testing.T) {
	r := up(t, pair("1Gbit"), "{"+serviceA+", meter_interval: 200us, machine: {rx: {max: 10Mbit}}}")
	flow := r.send(udpAToB)
	r.expect(want{flow: 10 * mbit})
	for range 100 {
		r.detachPrograms("a", "eth0")
		time.Sleep(10 * time.Millisecond)
	}
	r.expect(want{flow: 10 * mbit})
}

func TestTheLowestAndHighestRates(t *testing.T) {
	r := up(t, pair("400Gbit"), "{"+serviceA+", machine: {tx: {max: 100kbit}}}, {"+serviceB+", machine: {rx: {max: 100kbit}}}")
	if classes := r.run("a", "tc class show dev "+detourDevice("tx")); !strings.Contains(classes, "rate 360Gbit ceil 360Gbit") {
		t.Error(classes)
	}
	slow := []*traffic.Probe{r.send(traffic.Flow{From: "a", To: "b", Port: 5000, TCP: 1, Congestion: "cubic"}), r.send(traffic.Flow{From: "a", To: "b", Port: 5100, UDP: mbit})}
	r.expect(want{r.send(traffic.Flow{From: "a", To: "b", Port: 6000, UDP: 200 * mbit}): 200 * mbit})
	labtest.Eventually(t, func() error {
		lap := traffic.Watch(slow...)
		time.Sleep(3 * time.Second)
		if rates := lap(); min(rates[0], rates[1]) < 80*units.Kbit || max(rates[0], rates[1]) > 120*units.Kbit {
			return fmt.Errorf("the caps of 100kbit passed %v", rates)
		}
		return nil
	})
}

// TestAContainerIsChargedBothWays sends fragments from a namespace behind a, and to it.
func TestAContainerIsChargedBothWays(t *testing.T) {
	r := up(t, pair("1Gbit"), "{name: vm, match: [{address: 10.8.0.0/24, port: 5201}], machine: {tx: {max: 10Mbit}, rx: {max: 20Mbit}}}")
	// The namespace has a name of the lab's, so it goes with the lab.
	labtest.Run(t, "ip", "netns", "add", "parley.test.vm")
	r.run("a", `ip route del local 10.8.0.0/24 dev lo; ip link add vm up type veth peer name eth0 netns parley.test.vm; ip route add 10.8.0.9 dev vm
		echo 1 | tee /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv4/conf/*/proxy_arp`)
	r.run("vm", "ip link set eth0 up; ip address add 10.8.0.9 dev eth0; ip route add default dev eth0")
	r.background(r.Command(t.Context(), "b", "iperf3", "--server"))
	r.background(r.Command(t.Context(), "vm", "iperf3", "--server"))
	// A full queue drops some fragment of most datagrams, so the interfaces count.
	for _, c := range []struct {
		from, to, address string
		limit             units.Rate
	}{{"vm", "b", "10.0.0.2", 10 * mbit}, {"b", "vm", "10.8.0.9", 20 * mbit}} {
		stop := r.background(r.Command(t.Context(), c.from, "sh", "-c", "sleep 0.5; exec iperf3 -u -b 40M -l 4000 -t 60 -c "+c.address))
		labtest.Eventually(t, func() error {
			start, before := time.Now(), r.counter(c.to, "rx_bytes")
			time.Sleep(time.Second)
			if rate := (r.counter(c.to, "rx_bytes") - before).Per(time.Since(start)); rate < c.limit.Scale(0.9) || rate > c.limit.Scale(1.1) {
				return fmt.Errorf("%v passed a cap of %v", rate, c.limit)
			}
			return nil
		})
		stop()
	}
}

func TestTCPsOwnECNIsUndisturbed(t *testing.T) {
	r := up(t, pair("100Mbit"), "")
	r.run("a", "echo 1 >/proc/sys/net/ipv4/tcp_ecn")
	r.expect(want{r.send(traffic.Flow{From: "a", To: "b", Port: 5000, TCP: 1, Congestion: "cubic"}): 90 * mbit})
	if info := r.run("b", "ss -Htio sport = 5000"); !strings.Contains(info, " ecn ") {
		t.Errorf("the connection has no ECN:\n%s", info)
	}
}

func TestControlTrafficIsNeverStarved(t *testing.T) {
	r := up(t, uplink, "", "h11", "h21")
	// This controller is behind the shapers of both hosts, and default may send next to nothing.
	const grpc = "10.0.2.1:7654"
	r.background(r.Command(t.Context(), "h21", binary(t), "controller", "--data-dir", filepath.Join(r.Dir(), "second"), "--grpc", grpc, "--insecure"))
	parley := func(input string, args ...string) (string, error) {
		cmd := r.Command(t.Context(), "h21", binary(t), args...)
		cmd.Stdin = strings.NewReader(input)
		out, err := cmd.CombinedOutput()
		return string(out), err
	}
	apply := func(limit string) error {
		_, err := parley(uplink+"---\n"+string(services("{name: default, machine: {max: 1kbit}}, {"+serviceA+", rack: {max: "+limit+"}}").Data), "apply", "-f", "-")
		return err
	}
	labtest.Eventually(t, func() error { return apply("20Mbit") })
	// h11's agent connects only once h21's queue is full.
	for _, hosts := range [][2]string{{"h21", "h11"}, {"h11", "h21"}} {
		junk := r.send(traffic.Flow{From: hosts[0], To: hosts[1], Port: 9, UDP: 20 * mbit})
		r.background(r.Command(t.Context(), hosts[0], binary(t), "agent", "--name", hosts[0], "--interface", "eth0", "--controller", grpc, "--insecure"))
		labtest.Eventually(t, func() error {
			lap := traffic.Watch(junk)
			time.Sleep(500 * time.Millisecond)
			if lap()[0] > mbit {
				return fmt.Errorf("%s is not shaped", hosts[0])
			}
			return nil
		})
	}
	flow := r.send(traffic.Flow{From: "h11", To: "h21", Port: 5000, UDP: 50 * mbit})
	r.expect(want{flow: 20 * mbit})
	r.run("h11", "ip neighbor flush all")
	must(t, apply("40Mbit"))
	r.expect(want{flow: 40 * mbit})
	if status, err := parley("", "allocations"); err != nil || !strings.Contains(status, "h11   a ") {
		t.Errorf("h11's reports do not arrive: %s %v", status, err)
	}
}
