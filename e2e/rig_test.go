package e2e

import (
	"cmp"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/examples"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/lab"
	"github.com/parley-sdn/parley/units"
)

const mbit = units.Mbit

var scratch string

func TestMain(m *testing.M) {
	var err error
	scratch, err = os.MkdirTemp("", "e2e")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(scratch)
	m.Run()
}

var build = sync.OnceValues(func() (string, error) {
	if path := os.Getenv("PARLEY_BINARY"); path != "" {
		return path, nil
	}
	path := filepath.Join(scratch, "parley")
	if out, err := exec.Command("go", "build", "-o", path, "../cmd/parley").CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w\n%s", err, out)
	}
	return path, nil
})

// binary returns the parley command, on a machine that can run labs.
func binary(t testing.TB) string {
	t.Helper()
	labtest.NeedRoot(t)
	labtest.NeedPrograms(t, "ip", "tc", "ethtool", "ping", "iperf3")
	if !isMinimalGuest() {
		labtest.NeedPrograms(t, "ovs-vswitchd")
	}
	path, err := build()
	must(t, err)
	return path
}

// isMinimalGuest reports whether this is the guest that has no Open vSwitch, and runs just labs with no switch.
func isMinimalGuest() bool { return os.Getenv("PARLEY_MINIMAL_GUEST") != "" }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// uplink is the topology of the demo: h11 and h12 share 100Mbit towards h21.
var uplink, _, _ = strings.Cut(examples.Uplink, "---")

func services(list string) document.File {
	return document.File{Name: "policy.yaml", Data: []byte("{kind: policy, version: 1, services: [" + list + "]}")}
}

// A rig is a lab that lasts as long as a test.
type rig struct {
	testing.TB
	*lab.Lab
}

func up(t testing.TB, topology, list string, agentless ...string) rig {
	t.Helper()
	return upWith(t, lab.Config{Agentless: agentless}, topology, list)
}

func upWith(t testing.TB, c lab.Config, topology, list string) rig {
	t.Helper()
	c.Name = "test"
	c.Binary = cmp.Or(c.Binary, binary(t))
	c.Files = []document.File{{Name: "topology.yaml", Data: []byte(topology)}, services(list)}
	l, err := lab.Up(t.Context(), c)
	must(t, err)
	t.Cleanup(func() {
		if logs, _ := filepath.Glob(filepath.Join(l.Dir(), "*.log")); t.Failed() {
			out, _ := exec.Command("tail", append([]string{"-n", "3"}, logs...)...).Output()
			t.Logf("%s", out)
		}
		must(t, l.Down())
	})
	return rig{t, l}
}

func (r rig) apply(list string) {
	r.Helper()
	must(r, r.Apply(r.Context(), services(list)))
}

// run runs a shell command on a host, or among the lab.Switches.
func (r rig) run(host, command string) string {
	r.Helper()
	out, err := r.Command(r.Context(), host, "sh", "-ec", command).CombinedOutput()
	if err != nil {
		r.Fatalf("%s: %v\n%s", command, err, out)
	}
	return string(out)
}

func (r rig) open(f traffic.Flow) *traffic.Probe {
	r.Helper()
	probe, err := traffic.Open(r.Lab, f)
	must(r, err)
	r.Cleanup(probe.Close)
	return probe
}

func (r rig) send(f traffic.Flow) *traffic.Probe {
	r.Helper()
	probe := r.open(f)
	must(r, probe.Send(true))
	return probe
}

// want holds the rate that each probe should have.
type want map[*traffic.Probe]units.Rate

// expect checks that each rate comes within 10% soon, and then stays there.
func (r rig) expect(w want) {
	r.Helper()
	r.expectWithin(0.1, w)
}

// expectWithin waits until the rates are right, and then measures two more seconds, which must both be right too.
// A stall of the machine spoils those, so it may start over four times. Rates that keep swinging fail.
func (r rig) expectWithin(tolerance float64, w want) {
	r.Helper()
	const settlesWithin, tries = 12 * time.Second, 5
	var probes []*traffic.Probe
	for probe := range w {
		probes = append(probes, probe)
	}
	start, lap, history := time.Now(), traffic.Watch(probes...), ""
	isRightFor := func(d time.Duration) bool {
		time.Sleep(d)
		isRight := true
		history += fmt.Sprintf("\n%4.1f s:", time.Since(start).Seconds())
		for i, rate := range lap() {
			probe := probes[i]
			history += fmt.Sprintf("  %s to %s:%d %v (%v)", probe.From, probe.To, probe.Port, rate, w[probe])
			isRight = isRight && math.Abs(float64(rate-w[probe])) <= tolerance*float64(w[probe])
		}
		return isRight
	}
	for try := 0; try < tries && time.Since(start) < settlesWithin; {
		if !isRightFor(time.Second / 2) {
			continue
		}
		try++
		if first := isRightFor(time.Second); first && isRightFor(time.Second) {
			if try > 1 || time.Since(start) > settlesWithin/2 {
				r.Logf("slow to settle:%s", history)
			}
			return
		}
	}
	allocations, _ := r.Client().Allocations(r.Context(), api.Filter{}) // a cluster has no such client
	r.Fatalf("rates, with the wanted ones in brackets:%s\nallocations: %s", history, describe(allocations))
}

func describe(a api.Allocations) (text string) {
	for _, e := range a.Endpoints {
		text += fmt.Sprintf("\n%s %s %s: uses %v, demands %v, gets %v, by %s", e.Host, e.Service, e.Direction, e.Usage, e.Demand, e.Allocation, e.LimitedBy)
	}
	return text
}

// expectWarnings waits until the status has just these, each as "code subject".
func (r rig) expectWarnings(wanted ...string) {
	r.Helper()
	labtest.Eventually(r, func() error {
		status, err := r.Client().Status(r.Context())
		var got []string
		for _, w := range status.Warnings {
			got = append(got, w.Code+" "+w.Subject)
		}
		if err == nil && fmt.Sprint(got) != fmt.Sprint(wanted) {
			err = fmt.Errorf("the warnings are %v, want %v", status.Warnings, wanted)
		}
		return err
	})
}
