package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/units"
)

// cpuTime sums the time that a process's threads have run.
func cpuTime(t testing.TB, pid int) (total time.Duration) {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid))
	for _, thread := range threads {
		var ran time.Duration
		text, _ := os.ReadFile(thread)
		_, err := fmt.Sscan(string(text), &ran)
		must(t, err)
		total += ran
	}
	return total
}

// megabytes reads a field of a process's status.
func megabytes(t testing.TB, pid int, field string) (size float64) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, rest, _ := strings.Cut(string(status), field+":")
	_, err := fmt.Sscan(rest, &size)
	must(t, err)
	return size * 1024 / 1e6
}

// BenchmarkOverhead sends one TCP flow over a plain veth, in turn through a bare
// HTB at each end and through agents with 100 services, of which the flow's is the last.
func BenchmarkOverhead(b *testing.B) {
	var list []string
	for i := range 100 {
		list = append(list, fmt.Sprintf("{name: s%d, match: [{port: %d}], machine: {min: 1Gbit}}", i, 5000+i))
	}
	r := up(b, pair("400Gbit"), strings.Join(list, ","), "a", "b")
	r.joinDirectly()
	throughput := func() units.Rate {
		return traffic.Sum(r.iperf(traffic.Flow{From: "a", To: "b", Port: 5099, TCP: 1}, 3)()[1:]) / 2
	}

	var bare, shaped []units.Rate
	for round := range 11 {
		for _, host := range []string{"a", "b"} {
			r.run(host, `tc qdisc add dev direct root handle 1: htb default 1
				tc class add dev direct parent 1: classid 1:1 htb rate 360gbit burst 90m cburst 90m quantum 70000`)
		}
		bare = append(bare, throughput())

		var stops []func()
		var pid int
		for _, host := range []string{"a", "b"} {
			agent := r.agentCommand(host, "--interface", "direct", "--replace-qdisc")
			stops, pid = append(stops, r.background(agent)), agent.Process.Pid
		}
		r.expectWarnings()
		time.Sleep(time.Second)
		shaped = append(shaped, throughput())
		if round == 0 {
			const idle = 30 * time.Second
			before := cpuTime(b, pid)
			time.Sleep(idle)
			b.ReportMetric(100*float64(cpuTime(b, pid)-before)/float64(idle), "%-core-idle")
			b.ReportMetric(megabytes(b, pid, "VmRSS"), "MB-idle")
		}
		for i, host := range []string{"a", "b"} {
			stops[i]()
			must(b, r.agentCommand(host, "--interface", "direct", "--clean").Run())
		}
	}
	slices.Sort(bare)
	slices.Sort(shaped)
	b.ReportMetric(ratio(bare[5], units.Gbit), "Gbit-bare")
	b.ReportMetric(ratio(shaped[5], bare[5]), "agent/bare")
	b.ReportMetric(0, "ns/op")
}
