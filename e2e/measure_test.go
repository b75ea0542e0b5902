package e2e

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/internal/report/warning"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/units"
)

// capTolerance is how closely a cap must hold over a whole measurement.
const capTolerance = 0.05

// awaitRate waits for a second in which a probe has a rate, within 10%.
func awaitRate(t testing.TB, probe *traffic.Probe, rate units.Rate) {
	t.Helper()
	labtest.EventuallyWithin(t, 2*time.Minute, func() error {
		lap := traffic.Watch(probe)
		time.Sleep(time.Second)
		if got := lap()[0]; math.Abs(ratio(got, rate)-1) > 0.1 {
			return fmt.Errorf("%v arrives at %s, want %v", got, probe.To, rate)
		}
		return nil
	})
}

// expectHeld measures each probe from just before an event until some seconds after it.
// A stall of the machine spoils a measurement, so it may repeat the whole, with the event, twice.
// No stall explains a rate far over its cap.
func expectHeld(t testing.TB, what string, w want, event func()) {
	t.Helper()
	const after, tries, farOver = 5 * time.Second, 3, 1.25
	var probes []*traffic.Probe
	for probe := range w {
		probes = append(probes, probe)
	}
	for range tries {
		lap := traffic.Watch(probes...)
		event()
		time.Sleep(after)
		held := true
		for i, rate := range lap() {
			probe := probes[i]
			t.Logf("%s: %s to %s got %.3f of %v", what, probe.From, probe.To, ratio(rate, w[probe]), w[probe])
			if ratio(rate, w[probe]) > farOver {
				t.Fatal("the cap did not hold")
			}
			held = held && math.Abs(ratio(rate, w[probe])-1) <= capTolerance
		}
		if held {
			return
		}
	}
	t.Errorf("%s: the rates were off in %d measurements of %[2]d", what, tries)
}

// awaitWarning waits for a warning that is like "code subject", and whose cause has some words.
func awaitWarning(t testing.TB, client api.Client, within time.Duration, like string, words ...string) {
	t.Helper()
	start := time.Now()
	labtest.EventuallyWithin(t, within, func() error {
		status, err := client.Status(t.Context())
		for _, w := range status.Warnings {
			if w.Code+" "+w.Subject == like && containsAll(w.Cause, words...) {
				t.Logf("after %.1f s, %s: %s", time.Since(start).Seconds(), like, w.Cause)
				return nil
			}
		}
		time.Sleep(100 * time.Millisecond)
		return cmp.Or(err, fmt.Errorf("after %v there is no %s with %q, but %v", within, like, words, status.Warnings))
	})
}

// expectNoBrokenPromise looks at the status as it is, and at the time that the controller has counted since it started.
func (r rig) expectNoBrokenPromise() {
	r.Helper()
	status, err := r.Client().Status(r.Context())
	must(r, err)
	for _, w := range status.Warnings {
		if warning.IsBrokenPromise(w) {
			r.Errorf("%+v", w)
		}
	}
	metrics, err := r.controllerMetrics()
	must(r, err)
	counters := regexp.MustCompile(`(?m)^parley_service_(?:over_limit|under_guarantee)_seconds_total\S+ (.*)$`).FindAllStringSubmatch(metrics, -1)
	if len(counters) == 0 {
		r.Error("the controller counts no broken promises")
	}
	for _, counter := range counters {
		if counter[1] != "0" {
			r.Error(counter[0])
		}
	}
}

func (r rig) controllerMetrics() (string, error) {
	response, err := http.Get(r.Client().Server + "/metrics")
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return string(body), err
}

func containsAll(text string, words ...string) bool {
	for _, word := range words {
		if !strings.Contains(text, word) {
			return false
		}
	}
	return true
}
