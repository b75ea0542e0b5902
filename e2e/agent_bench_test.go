package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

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

// hundredServices has guarantees and caps that no traffic here reaches. The flows are in its last service.
func hundredServices() string {
	var list []string
	for i := range 100 {
		list = append(list, fmt.Sprintf("{name: s%d, match: [{port: %d}], machine: {min: 1Gbit, max: 300Gbit}}", i, 5000+i))
	}
	return strings.Join(list, ",")
}

// A message is struct mmsghdr.
type message struct {
	header unix.Msghdr
	sent   uint32
}

// smallPackets sends frames of 64 bytes from a to b on two threads, and returns how many arrive in a second.
// Each has a blocking socket and a receiver of its own, so that little but the kernel's path is measured.
func (r rig) smallPackets(d time.Duration) float64 {
	const batch, payload, countedAs = 64, 64 - 14 - 20 - 8, 1514
	data := unix.Iovec{Base: &make([]byte, payload)[0], Len: payload}
	var senders sync.WaitGroup
	var sinks []*traffic.Probe
	start := time.Now()
	for _, port := range []uint16{5098, 5099} {
		sink, err := traffic.Open(r.Lab, traffic.Flow{From: "a", To: "b", Port: port, UDP: 1})
		must(r, err)
		defer sink.Close()
		sinks = append(sinks, sink)
		var socket int
		must(r, r.Do("a", func() (err error) {
			socket, err = unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
			return err
		}))
		must(r, unix.Connect(socket, &unix.SockaddrInet4{Addr: r.Addresses("b")[0].As4(), Port: int(port)}))
		senders.Go(func() {
			defer unix.Close(socket)
			messages := slices.Repeat([]message{{header: unix.Msghdr{Iov: &data, Iovlen: 1}}}, batch)
			for time.Since(start) < d { // only what arrives counts
				_, _, _ = unix.Syscall6(unix.SYS_SENDMMSG, uintptr(socket), uintptr(unsafe.Pointer(&messages[0])), batch, 0, 0, 0)
			}
		})
	}
	senders.Wait()
	return float64(sinks[0].Received()+sinks[1].Received()) / countedAs / time.Since(start).Seconds()
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// startAgents runs those of a and b on their direct link. The function that it returns removes them.
func (r rig) startAgents() (pid int, remove func()) {
	var stops []func()
	hosts := []string{"a", "b"}
	for _, host := range hosts {
		agent := r.agentCommand(host, "--interface", "direct")
		stops = append(stops, r.background(agent))
		pid = agent.Process.Pid
	}
	r.expectWarnings()
	time.Sleep(time.Second)
	return pid, func() {
		for i, host := range hosts {
			stops[i]()
			must(r, r.agentCommand(host, "--interface", "direct", "--clean").Run())
		}
	}
}

// BenchmarkOverhead sends over a plain veth with no qdisc, in turn with no agent and with one at each end.
func BenchmarkOverhead(b *testing.B) {
	r := up(b, pair("400Gbit"), hundredServices(), "a", "b")
	r.joinDirectly()
	measure := func() (packets, bulk float64) {
		seconds := r.iperf(traffic.Flow{From: "a", To: "b", Port: 5099, TCP: 1}, 2)()
		return r.smallPackets(time.Second), float64(seconds[1])
	}
	var bare, bareBulk, small, bulk []float64
	for range 21 { // one pair's bulk rates differ by a tenth from chance alone
		packets, bytes := measure()
		_, remove := r.startAgents()
		shapedPackets, shapedBytes := measure()
		remove()
		bare, bareBulk = append(bare, packets), append(bareBulk, bytes)
		small, bulk = append(small, shapedPackets/packets), append(bulk, shapedBytes/bytes)
	}
	b.Logf("small packets: %.2f; bulk: %.2f", small, bulk)
	b.ReportMetric(median(bare)/1e6, "Mpps-bare")
	b.ReportMetric(median(small), "small/bare")
	b.ReportMetric(median(bareBulk)/1e9, "Gbit-bare")
	b.ReportMetric(median(bulk), "bulk/bare")
	b.ReportMetric(0, "ns/op")
}

func BenchmarkIdleAgent(b *testing.B) {
	r := up(b, pair("400Gbit"), hundredServices(), "a", "b")
	r.joinDirectly()
	pid, _ := r.startAgents()
	const idle = 20 * time.Second
	before := cpuTime(b, pid)
	time.Sleep(idle)
	b.ReportMetric(100*float64(cpuTime(b, pid)-before)/float64(idle), "%-core")
	b.ReportMetric(megabytes(b, pid, "VmRSS"), "MB")
	b.ReportMetric(0, "ns/op")
}

// BenchmarkCaps holds one TCP flow on a plain veth to each cap: at its sender, at its receiver, and there with no agent at the sender.
func BenchmarkCaps(b *testing.B) {
	r := up(b, pair("400Gbit"), "", "a", "b")
	r.joinDirectly()
	r.background(r.agentCommand("b", "--interface", "direct"))
	port := uint16(5000)
	measure := func(name, direction string) {
		for _, limit := range []units.Rate{100 * units.Kbit, 10 * mbit, units.Gbit, 10 * units.Gbit} {
			port++
			r.apply(fmt.Sprintf("{name: s, match: {port: %d}, machine: {%s: {max: %v}}}", port, direction, limit))
			time.Sleep(time.Second / 2)
			settle, seconds := 1, 3
			if limit < mbit {
				settle, seconds = 4, 12 // a frame takes 0.12 s
			}
			rates := r.iperf(cubic("a", "b", port), settle+seconds)()
			b.ReportMetric(ratio(traffic.Sum(rates[settle:])/units.Rate(seconds), limit), fmt.Sprintf("%s-%v", name, limit))
		}
	}
	measure("unheeded", "rx")
	r.background(r.agentCommand("a", "--interface", "direct"))
	measure("tx", "tx")
	measure("rx", "rx")
	b.ReportMetric(0, "ns/op")
}

func BenchmarkRetransmissions(b *testing.B) {
	for _, direction := range []string{"tx", "rx"} {
		b.Run(direction, func(b *testing.B) {
			b.ReportMetric(float64(retransmissionsAcrossLimits(b, direction, 100)), "segments")
			b.ReportMetric(0, "ns/op")
		})
	}
}

// BenchmarkWorkloadRules sends small packets that nothing limits, in turn with and without rules that only a host can hold them against.
func BenchmarkWorkloadRules(b *testing.B) {
	const more = `{name: w, match: [{unit: "job-*"}, {cgroup: /batch.slice}, {container_label: team=ml}, {user: nobody}, {mark: 0x10}, {peer: outside}], machine: {max: 10Mbit}},`
	r := up(b, pair("400Gbit"), hundredServices(), "a", "b")
	r.joinDirectly()
	r.startAgents()
	measure := func(list string) float64 {
		r.apply(list)
		time.Sleep(time.Second)
		return r.smallPackets(time.Second)
	}
	var ratios []float64
	for range 9 {
		without := measure(hundredServices())
		ratios = append(ratios, measure(more+hundredServices())/without)
	}
	b.Logf("%.2f", ratios)
	b.ReportMetric(median(ratios), "with/without")
	b.ReportMetric(0, "ns/op")
}
