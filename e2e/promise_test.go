package e2e

import (
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/units"
)

// These tests break promises in ways that Parley cannot prevent, and expect to be told.

const toldWithin = 10 * time.Second

func (r rig) clientCommand(args ...string) *exec.Cmd {
	return exec.CommandContext(r.Context(), binary(r), append(args, "--server", r.Client().Server)...)
}

// client runs a client command that must succeed, and returns its output.
func (r rig) client(args ...string) string {
	r.Helper()
	cmd := r.clientCommand(args...)
	return labtest.Run(r, cmd.Path, cmd.Args[1:]...)
}

// expectTold waits for a warning, and for the status that a script would act on.
func (r rig) expectTold(like string, words ...string) {
	r.Helper()
	awaitWarning(r, r.Client(), toldWithin, like, words...)
	r.refused(r.clientCommand("status", "--check"), "critical: ")
}

func (r rig) expectMetric(pattern string) {
	r.Helper()
	labtest.Eventually(r, func() error {
		metrics, err := r.controllerMetrics()
		if err == nil && !regexp.MustCompile(pattern).MatchString(metrics) {
			err = fmt.Errorf("no metric is like %s", pattern)
		}
		return err
	})
}

// Something keeps deleting the queues, faster than the agent puts them back.
func TestDrillADownloadOverItsCapIsReported(t *testing.T) {
	r := upWithWorld(t, twoRacks, "{name: lan, match: [{peer: 10.0.0.0/16}]}, {name: default, machine: {rx: {max: 20Mbit}}}")
	flow := r.send(download)
	breaking := r.background(r.Command(t.Context(), "h12", "sh", "-c", "while sleep 0.02; do tc qdisc del dev "+detourDevice("rx")+" root; done 2>/dev/null"))
	// A repair that lands drops packets, and the time over the limit then counts anew.
	awaitWarning(t, r.Client(), 4*toldWithin, "over_limit host h12")
	r.expectTold("over_limit host h12", "default receives", "held to 20Mbit", "172.30.0.1")
	if told := r.client("explain", "default", "--host", "h12"); !containsAll(told, "but should be held to 20Mbit", "A limit does not hold", "172.30.0.1") {
		t.Error(told)
	}
	r.expectMetric(`parley_service_over_limit_seconds_total\{direction="rx",service="default"\} [1-9]`)
	r.expectMetric(`parley_warnings\{code="over_limit",severity="critical"\} 1`)
	breaking()
	r.expect(want{flow: 20 * mbit})
}

// A flood that ignores loss has filled the rack's link before any host can drop it.
func TestDrillAGuaranteeThatAnOutsideFloodStarvesIsReported(t *testing.T) {
	withoutECN := strings.Replace(twoRacks, "racks:", "tuning: {mark_ect: false}, racks:", 1)
	for name, site := range map[string]string{"with ECN": twoRacks, "without": withoutECN} {
		t.Run(name, func(t *testing.T) {
			r := upWithWorld(t, site, storageFloor)
			awaitRate(t, r.send(toStorage), 90*mbit)
			r.send(traffic.Flow{From: "outside", To: "h12", Port: 80, UDP: 180 * mbit})
			r.expectTold("under_guarantee rack r1", "storage receives", "guaranteed 60Mbit", "on h12", "172.30.0.1", "do not slow down")
			if told := r.client("explain", "storage", "--host", "h11", "--direction", "rx"); !strings.Contains(told, "A guarantee does not hold") || strings.Contains(told, "gets all") {
				t.Error(told)
			}
			r.expectMetric(`parley_service_under_guarantee_seconds_total\{direction="rx",service="storage"\} [1-9]`)
		})
	}
}

func TestAGuaranteeThatALinkCannotCarryIsReported(t *testing.T) {
	r := up(t, twoRacks, storageFloor)
	overstated := strings.NewReplacer("100Mbit", "1Gbit", "200Mbit", "1Gbit").Replace(twoRacks)
	must(t, r.Apply(t.Context(), document.File{Name: "site", Data: []byte(overstated)}, services(strings.Replace(storageFloor, "60Mbit", "600Mbit", 1))))
	r.send(traffic.Flow{From: "h21", To: "h11", Port: 5201, UDP: 150 * mbit})
	awaitWarning(t, r.Client(), 2*toldWithin, "under_guarantee rack r1", "of its guaranteed 600Mbit", "slower than the topology says")
}

func TestDrillStepsAndBurstsBreakNoPromise(t *testing.T) {
	r := up(t, twoRacks, "{name: storage, match: [{port: 5201}, {port: 5203}], rack: {floor: 60Mbit}}, {name: batch, match: [{port: 5202}], machine: {rx: {max: 70Mbit}}}")
	r.send(traffic.Flow{From: "h21", To: "h12", Port: 5202, UDP: 150 * mbit})
	steps := r.open(toStorage)
	for i := range 6 {
		must(t, steps.Send(i%2 == 0))
		time.Sleep(time.Second)
	}

	// The guaranteed service then never falls silent, overflows its queue three times a second, and averages far less than its floor.
	r.send(traffic.Flow{From: "h21", To: "h12", Port: 5203, UDP: 2 * mbit})
	bursts := r.open(traffic.Flow{From: "h21", To: "h12", Port: 5201, UDP: units.Gbit})
	for range 24 {
		must(t, bursts.Send(true))
		time.Sleep(20 * time.Millisecond)
		must(t, bursts.Send(false))
		time.Sleep(300 * time.Millisecond)
	}
	r.expectMetric(`parley_service_bytes_total\{direction="rx",service="storage"\} [1-9]`)
	r.expectNoBrokenPromise()
}
