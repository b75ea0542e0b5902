package e2e

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/units"
)

// agentMetrics scrapes the agent of a host.
func (r rig) agentMetrics(host string) string {
	r.Helper()
	var conn net.Conn
	must(r, r.Do(host, func() (err error) {
		conn, err = net.Dial("tcp", "127.0.0.1:7681")
		return err
	}))
	defer conn.Close()
	_, err := io.WriteString(conn, "GET /metrics HTTP/1.0\r\n\r\n")
	must(r, err)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	must(r, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	must(r, err)
	return string(body)
}

// logOf has a command write its complaints to a file, and returns what reads that.
func logOf(t testing.TB, cmd *exec.Cmd) func() string {
	file, err := os.Create(filepath.Join(t.TempDir(), "log"))
	must(t, err)
	t.Cleanup(func() { _ = file.Close() })
	cmd.Stderr = file
	return func() string {
		text, err := os.ReadFile(file.Name())
		must(t, err)
		return string(text)
	}
}

func (r rig) controllerFlag() string {
	return "--controller=unix:" + filepath.Join(r.Dir(), "agents.sock")
}

const interfaceState = "ls /sys/class/net; tc qdisc show dev eth0; tc filter show dev eth0 ingress; tc filter show dev eth0 egress"

func TestAnAgentThatCannotStartChangesNothingAndSaysSoOnce(t *testing.T) {
	r := up(t, pair("100Mbit"), bothCaps, "a")
	r.run("a", "tc qdisc add dev eth0 root handle 1: tbf rate 1gbit burst 1m limit 1m")
	before := r.run("a", interfaceState)
	withoutBPF := func(more ...string) *exec.Cmd {
		args := []string{"--bounding-set=-bpf,-sys_admin", binary(t), "agent", "--name=a", r.controllerFlag()}
		return r.Command(t.Context(), "a", "setpriv", append(args, more...)...)
	}
	r.refused(withoutBPF(), "CAP_BPF")

	waiting := withoutBPF("--keep-trying")
	log := logOf(t, waiting)
	r.background(waiting)
	awaitWarning(t, r.Client(), time.Minute, "unenforced host a", "CAP_BPF")
	time.Sleep(2 * time.Second) // for some more tries
	if strings.Count(log(), "CAP_BPF") != 1 || !strings.Contains(r.agentMetrics("a"), "\nparley_agent_shaping 0\n") {
		t.Errorf("it logged\n%s", log())
	}
	if after := r.run("a", interfaceState); after != before {
		t.Errorf("the interface had\n%sand now has\n%s", before, after)
	}
}

func TestAnAgentFindsItsNameAndWaitsForTheDefaultRoute(t *testing.T) {
	r := up(t, pair("100Mbit"), bothCaps, "a")
	r.run("a", "ip route del default")
	r.refused(r.agentCommand("a"), "no default route")
	named := fmt.Sprintf("echo a >/proc/sys/kernel/hostname; exec %s agent --keep-trying %s", binary(t), r.controllerFlag())
	stop := r.background(r.Command(t.Context(), "a", "unshare", "--uts", "sh", "-ec", named))
	awaitWarning(t, r.Client(), time.Minute, "unenforced host a", "no default route")

	r.run("a", "ip route add default dev eth0")
	flow := r.send(traffic.Flow{From: "a", To: "b", Port: 5000, UDP: 8 * mbit})
	awaitRate(t, flow, 4*mbit)
	stop()
	must(t, r.agentCommand("a", "--clean").Run())
	awaitRate(t, flow, 8*mbit)
}

// The host a has a bridge, as for its guests, whose uplink cannot be told from their ports.
func TestAnAgentUnderABridge(t *testing.T) {
	r := up(t, pair("100Mbit"), bothCaps, "a")
	r.run("a", `ip address flush dev eth0; ip link add br0 up type bridge; ip link set eth0 master br0
		ip address add 10.0.0.1 dev br0; ip route replace default dev br0`)
	r.refused(r.agentCommand("a"), "br0 is a bridge")
	r.refused(r.agentCommand("a", "--interface", "br0"), "(it has eth0)")
	must(t, r.StartAgent("a"))
	r.awaitRates(r.sendBothWays())
	r.expectNoBrokenPromise()
}

// addManagementNIC gives a and b a second NIC, and makes that the way of the main routing table.
func (r rig) addManagementNIC() {
	r.run("a", "ip link add mgmt up type veth peer name mgmt netns parley.test.b")
	r.run("b", "ip link set mgmt up")
	for host, number := range map[string]int{"a": 1, "b": 2} {
		r.run(host, fmt.Sprintf(`ip address add 192.168.0.%[1]d/24 dev mgmt; ip address add fd99::%[1]d/64 dev mgmt nodad
			ip route replace default via 192.168.0.%[2]d; ip -6 route replace default via fd99::%[2]d
			ip route add default dev eth0 table 7; ip -6 route add default dev eth0 table 7
			ip rule add from 10.0.0.%[1]d table 7; ip -6 rule add from fd00::%[1]d table 7`, number, 3-number))
	}
}

func TestDrillFeedbackLeavesByTheShapedInterface(t *testing.T) {
	const dualStack = `{kind: topology, version: 1, racks: [{name: r, hosts: [
	  {name: a, rate: 100Mbit, addresses: [10.0.0.1, "fd00::1"]}, {name: b, rate: 100Mbit, addresses: [10.0.0.2, "fd00::2"]}]}]}`
	r := up(t, dualStack, bothCaps)
	// The senders reach a by the data network, whatever a's own routes say.
	r.addManagementNIC()
	r.run("b", "ip route add 10.0.0.1 dev eth0; ip -6 route add fd00::1 dev eth0")
	v4 := traffic.Flow{From: "b", To: "a", Port: 5100, UDP: 9 * mbit}
	v6 := traffic.Flow{From: "b", To: "a", Port: 5101, UDP: 9 * mbit, IPv6: true}
	// The receiver's queue would hide a sender that is not slowed, so the sender's own counter is read.
	awaitSlowed := func() {
		labtest.EventuallyWithin(t, 2*time.Minute, func() error {
			start, before := time.Now(), r.counter("b", "tx_bytes")
			time.Sleep(time.Second)
			if rate := (r.counter("b", "tx_bytes") - before).Per(time.Since(start)); rate < 2700*units.Kbit || rate > 3300*units.Kbit {
				return fmt.Errorf("b sends %v", rate)
			}
			return nil
		})
	}
	for _, flow := range []traffic.Flow{v6, v4} {
		probe := r.send(flow)
		awaitSlowed()
		r.stop(probe)
	}

	// With no source routing, the agent has to name the device.
	r.run("a", "ip rule del from 10.0.0.1 table 7")
	v4.Port = 5102
	probe := r.send(v4)
	time.Sleep(6 * time.Second) // until the last feedback has lapsed
	awaitSlowed()
	r.expectWarnings() // feedback may have been lost until the agent saw the change
	r.expectNoBrokenPromise()

	r.run("a", "nft 'add table inet firewall; add chain inet firewall out { type filter hook output priority 0; }; add rule inet firewall out udp dport 7655 drop'")
	awaitWarning(t, r.Client(), 20*time.Second, "no_feedback host a", "firewall", "10.0.0.2")
	awaitRate(t, probe, 3*mbit) // by its own queue
}

func TestAListedAddressOnASecondNICIsReported(t *testing.T) {
	const twoAddresses = `{kind: topology, version: 1, racks: [{name: r, hosts: [
	  {name: a, rate: 100Mbit, addresses: [10.0.0.1, 10.0.0.11]}, {name: b, rate: 100Mbit, addresses: 10.0.0.2}]}]}`
	r := up(t, twoAddresses, bothCaps, "a")
	r.joinDirectly()
	r.run("a", "ip address del 10.0.0.11/32 dev eth0; ip address add 10.0.0.11 dev direct")
	must(t, r.StartAgent("a"))
	r.send(traffic.Flow{From: "a", To: "b", Port: 5000, UDP: 20 * mbit})
	awaitWarning(t, r.Client(), 20*time.Second, "unseen_traffic host a", "direct has the listed address 10.0.0.11", "only eth0")
}

// doctor runs on a host, and returns its checks by name.
func (r rig) doctor(host string, args ...string) (checks map[string]api.Check, status int) {
	r.Helper()
	ctx, cancel := context.WithTimeout(r.Context(), 2*time.Minute)
	defer cancel()
	cmd := r.Command(ctx, host, binary(r), append([]string{"doctor", "-o", "json"}, args...)...)
	out, _ := cmd.Output()
	var result map[string][]api.Check
	must(r, json.Unmarshal(out, &result))
	checks = map[string]api.Check{}
	for subject, list := range result {
		for _, c := range list {
			if c.State != api.CheckOK && c.Remedy == "" {
				r.Errorf("%+v has no remedy", c)
			}
			checks[subject+" "+c.Name] = c
		}
	}
	return checks, cmd.ProcessState.ExitCode()
}

func TestDoctor(t *testing.T) {
	r := up(t, pair("100Mbit"), bothCaps, "a")
	const everything = "ip link; tc qdisc; ip netns; " + interfaceState
	before := r.run("a", everything)
	checks, status := r.doctor("a")
	for _, name := range []string{"agent rights", "agent programs", "agent cgroups", "agent interface", "agent qdiscs", "agent hooks", "agent root", "lab namespaces", "lab links"} {
		if checks[name].State != api.CheckOK || status != 0 {
			t.Errorf("status %d, %s: %+v", status, name, checks[name])
		}
	}
	if hooks := checks["agent hooks"].Detail; strings.Contains(hooks, "tcx") != hasTCX(t) {
		t.Error(hooks)
	}
	if after := r.run("a", everything); after != before {
		t.Errorf("the host had\n%sand now has\n%s", before, after)
	}

	r.run("a", "tc qdisc add dev eth0 root handle 1: tbf rate 1gbit burst 1m limit 1m")
	if checks, status := r.doctor("a", "agent", "--replace-qdisc"); status != 0 {
		t.Errorf("status %d with a root qdisc: %+v", status, checks)
	}
	if checks, status := r.doctor("a", "agent", "--interface", "none0"); status != 1 || !strings.Contains(checks["agent interface"].Detail, "none0") {
		t.Errorf("status %d with no such interface: %+v", status, checks)
	}
	if checks, _ := r.doctor("b", "agent"); !strings.Contains(checks["agent root"].Detail, "is running") {
		t.Errorf("beside an agent: %+v", checks)
	}
	must(t, r.StopAgent("b", syscall.SIGTERM))
	if checks, _ := r.doctor("b", "agent"); !strings.Contains(checks["agent root"].Remedy, "--clean") {
		t.Errorf("after an agent: %+v", checks)
	}

	labtest.NeedPrograms(t, "setpriv")
	r.refused(r.Command(t.Context(), "a", "setpriv", "--bounding-set=-all", binary(t), "doctor"), "sudo")
}
