package e2e

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"sync"
	"testing"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/e2e/internal/simulated"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
)

// A rush is what a crowd of simulated agents did to a real controller by joining at once.
type rush struct {
	took       time.Duration // until the last had its Config
	longestGap time.Duration // between two rounds, of which one was asked for every simulated.UrgentEvery
	history    int           // the records that it added
	writes     int64         // to etcd
}

func joinAtOnce(t testing.TB, crowd *simulated.Crowd) (r rush) {
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	web, grpc := labtest.FreeAddress(t), labtest.FreeAddress(t)
	controller := exec.CommandContext(ctx, binary(t), "controller", "--data-dir", t.TempDir(), "--http", web, "--grpc", grpc, "--openflow", labtest.FreeAddress(t))
	must(t, controller.Start())
	running.Go(func() { _ = controller.Wait() })
	client := api.Client{Server: "http://" + web}
	labtest.Eventually(t, func() error {
		_, err := client.Apply(ctx, api.Write{}, crowd.Documents())
		return err
	})
	expectAgents := func(count int) (revision int64) {
		labtest.Eventually(t, func() error {
			status, err := client.Status(ctx)
			revision = status.Revision
			shaping := 0
			for _, rack := range status.Racks {
				shaping += rack.Agents
			}
			if err == nil && shaping != count {
				err = fmt.Errorf("%d agents are shaping, with %v", shaping, status.Warnings)
			}
			return err
		})
		return revision
	}
	running.Go(func() { crowd.RunListed(ctx, grpc) })
	revision := expectAgents(1)

	start := time.Now()
	running.Go(func() { crowd.Run(ctx, grpc) })
	// The rounds are watched for a second more, in which the last agents get their grants.
	for rounds, roundAt := 0.0, start; r.took == 0 || time.Since(start) < r.took+time.Second; time.Sleep(20 * time.Millisecond) {
		if latest := roundsOf(t, client); latest != rounds {
			r.longestGap = max(r.longestGap, time.Since(roundAt))
			rounds = latest
			roundAt = time.Now()
		}
		if r.took == 0 && crowd.Configured.Load() == int64(crowd.Hosts) {
			r.took = time.Since(start)
		}
		if time.Since(start) > time.Minute {
			t.Fatalf("just %d hosts have joined", crowd.Configured.Load())
		}
	}
	r.writes = expectAgents(1+crowd.Hosts) - revision
	history, err := client.History(ctx, api.Filter{})
	must(t, err)
	r.history = len(history.Records) - 1
	return r
}

func roundsOf(t testing.TB, client api.Client) float64 {
	response, err := http.Get(client.Server + "/metrics")
	must(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must(t, err)
	return scrape(t, string(text))["parley_rounds_total"]
}

func TestDrillAThousandHostsJoinAtOnce(t *testing.T) {
	r := joinAtOnce(t, &simulated.Crowd{Racks: 25, Hosts: 1000})
	t.Logf("they took %v and %d writes, and the longest gap between rounds was %v", r.took, r.writes, r.longestGap)
	if r.history != 0 || r.writes > 100 {
		t.Errorf("they made %d writes, and added %d records to the history", r.writes, r.history)
	}
	if r.longestGap > 3*time.Second { // grants last for 5 s
		t.Error("the rounds have stalled")
	}
}

func BenchmarkJoinAtOnce(b *testing.B) {
	for _, crowd := range []*simulated.Crowd{{Racks: 25, Hosts: 1000}, {Racks: 1, Hosts: 1000}, {Racks: 125, Hosts: 5000}} {
		b.Run(fmt.Sprintf("%d-hosts-in-%d-racks", crowd.Hosts, crowd.Racks), func(b *testing.B) {
			r := joinAtOnce(b, &simulated.Crowd{Racks: crowd.Racks, Hosts: crowd.Hosts})
			b.ReportMetric(r.took.Seconds(), "s")
			b.ReportMetric(r.longestGap.Seconds(), "s-between-rounds")
			b.ReportMetric(float64(r.writes), "writes")
			b.ReportMetric(float64(r.history), "history-records")
			b.ReportMetric(0, "ns/op")
		})
	}
}
