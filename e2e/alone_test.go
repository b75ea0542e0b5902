package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/lab"
)

// loneNetwork only builds the lab. No agent is given it.
const loneNetwork = `{kind: topology, version: 1, racks: [{name: r, hosts: [
  {name: web, rate: 1Gbit, addresses: [10.0.0.1]}, {name: neighbor, rate: 1Gbit, addresses: [10.0.0.2]},
  {name: outside, rate: 1Gbit, addresses: [172.30.0.1]}]}]}`

// A loneHost is the host "web" in a lab with no controller, and the file that its agent follows.
type loneHost struct {
	rig
	file string
}

func upAlone(t testing.TB, list string) loneHost {
	h := loneHost{upWith(t, lab.Config{Plain: true}, loneNetwork, ""), filepath.Join(t.TempDir(), "policy.yaml")}
	h.write(list)
	return h
}

func (h loneHost) write(list string) { must(h, os.WriteFile(h.file, services(list).Data, 0o644)) }

func (h loneHost) parley(args ...string) *exec.Cmd {
	return h.Command(h.Context(), "web", binary(h), args...)
}

func (h loneHost) agent(flags ...string) *exec.Cmd {
	return h.parley(append([]string{"agent", "-f", h.file}, flags...)...)
}

// awaitSaid waits until a command prints some words.
func (h loneHost) awaitSaid(command string, words ...string) {
	h.Helper()
	labtest.Eventually(h, func() error {
		out, _ := h.parley(strings.Fields(command)...).CombinedOutput()
		if !containsAll(string(out), words...) {
			time.Sleep(100 * time.Millisecond)
			return fmt.Errorf("parley %s does not say %q:\n%s", command, words, out)
		}
		return nil
	})
}

func (h loneHost) expectGauge(sample string) {
	h.Helper()
	if !strings.Contains(h.agentMetrics("web"), "\n"+sample+"\n") {
		h.Errorf("the metrics lack %s", sample)
	}
}

func TestOneHostFollowsItsFile(t *testing.T) {
	backup := func(limit string) string {
		return "{name: backup, match: {port: 5000-5001}, machine: {max: " + limit + "}, rack: {max: 1Mbit}}"
	}
	h := upAlone(t, backup("ten"))
	untouched := h.run("web", interfaceState)
	h.refused(h.agent(), h.file+":1: max")
	h.write(backup("10Mbit"))
	h.refused(h.agent("--interface", "lo"), "--rate")

	agent := h.agent("--rate", "100Mbit")
	log := logOf(t, agent)
	stop := h.background(agent)
	h.awaitSaid("status", "90Mbit", "yes", "the rack and fabric shares of backup are not enforced")
	upload, download := h.send(cubic("web", "outside", 5000)), h.send(cubic("outside", "web", 5001))
	others := []*traffic.Probe{h.send(cubic("web", "outside", 80)), h.send(cubic("outside", "web", 81))}
	h.expect(want{upload: 10 * mbit, download: 10 * mbit}.each(80*mbit, others...))
	h.awaitSaid("top", "On host", "machine max of backup (10Mbit)")
	h.awaitSaid("allocations", "backup", "tx", "rx")
	h.awaitSaid("explain backup", "backup has reached its machine max of 10Mbit", "Raise the machine max of backup, at "+h.file+":1")
	h.awaitSaid("explain --packet tcp 10.0.0.1 172.30.0.1:5000", "backup", "10Mbit")
	h.refused(h.parley("apply", "-f", h.file), h.file+"; edit the file")
	h.stop(others...)

	h.write(backup("twenty"))
	h.awaitSaid("status", "critical: the agent's files", "the last good version stays", h.file+":1: max")
	h.expectGauge("parley_agent_files_rejected 1")
	awaitRate(t, upload, 10*mbit)
	h.write(backup("20Mbit"))
	awaitRate(t, download, 20*mbit)
	h.expectGauge("parley_agent_files_rejected 0")
	must(t, h.parley("status", "--check").Run())

	stop()
	if !agent.ProcessState.Success() || strings.Count(log(), "level=ERROR") != 1 || !strings.Contains(log(), "parley agent --clean --interface eth0") {
		t.Errorf("it ended with %v, and logged\n%s", agent.ProcessState, log())
	}
	awaitRate(t, upload, 20*mbit)
	must(t, h.parley("agent", "--clean", "--interface", "eth0").Run())
	if now := h.run("web", interfaceState); now != untouched {
		t.Errorf("the interface had\n%s\nand now has\n%s", untouched, now)
	}
}

func TestOutsideOfOneHostIsBeyondItsOwnSubnets(t *testing.T) {
	h := upAlone(t, "{name: internet, match: {peer: outside}, machine: {max: 10%}}")
	h.run("web", "ip address add 10.0.0.9/24 dev eth0")
	h.background(h.agent("--rate", "100Mbit"))
	h.awaitSaid("status", "yes", "No warnings")
	near := h.send(cubic("neighbor", "web", 80))
	awaitRate(t, near, 90*mbit) // by itself too, though the link is faster
	far := h.send(cubic("web", "outside", 81))
	h.expect(want{near: 90 * mbit, far: 9 * mbit})
	if strays := h.run("neighbor", "grep -A1 '^Udp: In' /proc/net/snmp | tail -1 | cut -d ' ' -f 3"); strays != "0\n" {
		t.Errorf("a neighbor got %s datagrams that it did not ask for", strays)
	}

	h.run("web", "ip address delete 10.0.0.9/24 dev eth0; ip address add 172.30.0.9/24 dev eth0")
	awaitRate(t, near, 9*mbit)
	awaitRate(t, far, 90*mbit)
}

// BenchmarkIdleAgentAlone is BenchmarkIdleAgent with -f. It also measures the memory after the file has changed and commands have asked.
func BenchmarkIdleAgentAlone(b *testing.B) {
	h := upAlone(b, hundredServices())
	agent := h.agent("--rate", "400Gbit")
	h.background(agent)
	h.awaitSaid("status", "yes")
	const idle = 20 * time.Second
	pid := agent.Process.Pid
	before := cpuTime(b, pid)
	time.Sleep(idle)
	b.ReportMetric(100*float64(cpuTime(b, pid)-before)/float64(idle), "%-core")
	b.ReportMetric(megabytes(b, pid, "VmRSS"), "MB")
	for i := range 20 {
		name := fmt.Sprint("edit", i)
		h.write(hundredServices() + ", {name: " + name + ", match: {port: 1}}")
		h.awaitSaid("top", name)
	}
	b.ReportMetric(megabytes(b, pid, "VmRSS"), "MB-after-edits")
	b.ReportMetric(0, "ns/op")
}
