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
	"github.com/parley-sdn/parley/internal/labtest"
)

var racks = flag.Int("racks", 100, "the size of BenchmarkScale")

// A simulation has real controllers and a real etcd, each a process, and simulated agents and switches.
type simulation struct {
	testing.TB
	*simulated.Site
	servers []string
}

func simulate(t testing.TB, racks, controllers int) *simulation {
	labtest.NeedPrograms(t, "etcd", "curl")
	start := func(argv ...string) {
		cmd := exec.CommandContext(t.Context(), argv[0], argv[1:]...)
		must(t, cmd.Start())
		t.Cleanup(func() { _ = cmd.Wait() })
	}
	s, etcd, peer := &simulation{TB: t, Site: simulated.New(racks)}, "http://"+freeAddress(t), "http://"+freeAddress(t)
	start("etcd", "--data-dir", t.TempDir()+"/etcd", "--listen-client-urls", etcd, "--advertise-client-urls", etcd,
		"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--initial-cluster", "default="+peer)
	var grpc string
	var openflow []string
	for i := range controllers {
		grpc, openflow, s.servers = freeAddress(t), append(openflow, freeAddress(t)), append(s.servers, freeAddress(t))
		start(binary(t), "controller", "--etcd", etcd, "--http", s.servers[i], "--grpc", grpc, "--openflow", openflow[i])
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
	if err != nil || len(status.Warnings) > 0 || len(status.Controllers) != controllers {
		return fmt.Errorf("%.500s, %w", fmt.Sprint(status.Controllers, status.Warnings), err)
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

func TestThreeControllersRunASimulatedSite(t *testing.T) {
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
func BenchmarkScale(b *testing.B) {
	const seconds = 20
	s := simulate(b, *racks, 1)
	time.Sleep(10 * time.Second)
	before, bytes, changes := s.metrics(), s.AgentBytes.Load(), s.Changes.Load()
	time.Sleep(seconds * time.Second)
	after := s.metrics()
	growth := func(name string) float64 { return (after[name] - before[name]) / seconds }
	b.ReportMetric(growth("process_cpu_seconds_total"), "cores")
	b.ReportMetric(after["process_resident_memory_bytes"]/1e6, "MB")
	b.ReportMetric(growth("parley_rounds_total"), "rounds/s")
	b.ReportMetric(1e3*growth("parley_round_seconds_total"), "ms-in-rounds/s")
	b.ReportMetric(float64(s.AgentBytes.Load()-bytes)*8/1e3/seconds/float64(*racks*simulated.Hosts), "kbit/s/host")
	b.ReportMetric(float64(s.Changes.Load()-changes)/seconds, "switch-changes/s")
	b.ReportMetric(0, "ns/op")
	must(b, s.check(api.Client{Server: "http://" + s.servers[0]}, 1))
}
