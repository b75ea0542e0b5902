package e2e

import (
	"context"
	"flag"
	"fmt"
	"os/exec"
	"regexp"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/e2e/internal/simulated"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
)

var racks = flag.Int("racks", 250, "the size of BenchmarkScale")

// A simulation has real controllers and a real etcd, each a process, and simulated agents and switches.
type simulation struct {
	testing.TB
	*simulated.Site
	servers []string
	pid     int // of the last controller
}

func simulate(t testing.TB, racks, controllers int) *simulation {
	labtest.NeedPrograms(t, "etcd", "curl")
	start := func(argv ...string) (pid int) {
		cmd := exec.CommandContext(t.Context(), argv[0], argv[1:]...)
		must(t, cmd.Start())
		t.Cleanup(func() { _ = cmd.Wait() })
		return cmd.Process.Pid
	}
	s, etcd, peer := &simulation{TB: t, Site: simulated.New(racks)}, "http://"+labtest.FreeAddress(t), "http://"+labtest.FreeAddress(t)
	start("etcd", "--data-dir", t.TempDir()+"/etcd", "--listen-client-urls", etcd, "--advertise-client-urls", etcd,
		"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--initial-cluster", "default="+peer)
	var grpc string
	var openflow []string
	for i := range controllers {
		grpc, openflow, s.servers = labtest.FreeAddress(t), append(openflow, labtest.FreeAddress(t)), append(s.servers, labtest.FreeAddress(t))
		s.pid = start(binary(t), "controller", "--etcd", etcd, "--http", s.servers[i], "--grpc", grpc, "--openflow", openflow[i])
	}
	client := api.Client{Server: "http://" + s.servers[0]}
	labtest.Eventually(t, func() error {
		_, err := client.Apply(t.Context(), api.Write{}, s.Documents())
		return err
	})
	var running sync.WaitGroup
	ctx, stop := context.WithCancel(context.Background())
	running.Go(func() { s.Run(ctx, grpc, openflow...) })
	t.Cleanup(running.Wait)
	t.Cleanup(stop)
	labtest.EventuallyWithin(t, 3*time.Minute, func() error {
		time.Sleep(time.Second)
		return s.check(client, controllers)
	})
	return s
}

// check returns an error unless every agent and switch is served, and each rack is full with just its hungry lanes limited.
func (s *simulation) check(client api.Client, controllers int) error {
	status, err := client.Status(s.Context())
	if err != nil {
		return err
	} else if len(status.Warnings) > 0 || len(status.Controllers) != controllers {
		return fmt.Errorf("%.500s", fmt.Sprint(status.Controllers, status.Warnings))
	}
	for i, r := range status.Racks {
		if r.Learning || r.Agents != simulated.Hosts || r.Limited < simulated.Hosts || ratio(r.TX, *r.Capacity) < 0.85 || !status.Switches[i].Programmed {
			r.Hosts = nil
			return fmt.Errorf("%+v", r)
		}
	}
	return nil
}

// scrape returns the value of each series with no labels.
func scrape(t testing.TB, text string) map[string]float64 {
	values := map[string]float64{}
	for _, found := range regexp.MustCompile(`(?m)^(\w+) (\S+)$`).FindAllStringSubmatch(text, -1) {
		value, err := strconv.ParseFloat(found[2], 64)
		must(t, err)
		values[found[1]] = value
	}
	return values
}

func (s *simulation) metrics() map[string]float64 {
	return scrape(s, labtest.Run(s, "curl", "-sS", "--noproxy", "*", s.servers[0]+"/metrics"))
}

func TestDrillThreeControllersRunASimulatedSite(t *testing.T) {
	s := simulate(t, 6, 3)
	labtest.Eventually(t, func() error {
		a, err := api.Client{Server: "http://" + s.servers[2]}.Allocations(t.Context(), api.Filter{})
		if want := 6 * simulated.Hosts * 2 * simulated.Services; err == nil && len(a.Endpoints) != want {
			err = fmt.Errorf("it shows %d endpoints of %d", len(a.Endpoints), want)
		}
		return err
	})
}

// BenchmarkScale reports on one controller's process over 20 s, from 10 s after the whole site is served.
// It does so again after three agents have died, for which the spines then police.
func BenchmarkScale(b *testing.B) {
	const seconds = 20
	s := simulate(b, *racks, 1)
	hosts := float64(*racks * simulated.Hosts)
	measure := func(suffix string) {
		time.Sleep(10 * time.Second)
		before, bytes, changes := s.metrics(), s.AgentBytes.Load(), s.Changes.Load()
		time.Sleep(seconds * time.Second)
		after := s.metrics()
		for unit, growth := range map[string]float64{
			"cores":            after["process_cpu_seconds_total"] - before["process_cpu_seconds_total"],
			"rounds/s/rack":    (after["parley_rack_rounds_total"] - before["parley_rack_rounds_total"]) / float64(*racks),
			"kbit/s/host":      float64(s.AgentBytes.Load()-bytes) * 8 / 1e3 / hosts,
			"switch-changes/s": float64(s.Changes.Load() - changes),
		} {
			b.ReportMetric(growth/seconds, unit+suffix)
		}
		b.ReportMetric(megabytes(b, s.pid, "VmHWM"), "MB-at-most"+suffix)
	}
	measure("")
	client := api.Client{Server: "http://" + s.servers[0]}
	must(b, s.check(client, 1))

	s.Dead.Store(3)
	measure("-with-dead")
	status, err := client.Status(b.Context())
	must(b, err)
	if len(status.Warnings) != 3 {
		b.Errorf("%.500s", fmt.Sprint(status.Warnings))
	}
	b.ReportMetric(0, "ns/op")
}
