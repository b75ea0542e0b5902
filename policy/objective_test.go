package policy_test

import (
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/policy"
)

func TestAnObjectiveLowersThePeakLoadWhereItRuns(t *testing.T) {
	p, err := check("  - {name: rpc, match: {port: 1}, hosts: h1, latency: {size: 200kB, within: 40ms}}\n  - {name: lax, match: {port: 2}, latency: {size: 1kB, within: 10s}}")
	if err != nil {
		t.Fatal(err)
	}
	topo := p.Topology
	for place, c := range map[string][2]float64{
		"h1": {topo.Host("h1").PeakLoad, 1 - (7.5+8)/40}, "r1": {topo.Rack("r1").PeakLoad, 1 - (7.5+16)/40},
		"h2": {topo.Host("h2").PeakLoad, 0.9}, "r2": {topo.Rack("r2").PeakLoad, 0.9},
	} {
		if math.Abs(c[0]-c[1]) > 1e-9 {
			t.Errorf("%s has a peak load of %v, want %v", place, c[0], c[1])
		}
	}
	if got, want := p.Lowerings().Error(), "p:4: the latency objective of rpc lowers the peak load of rack r1, host h1, to 41.2% at the lowest"; got != want {
		t.Errorf("got %q", got)
	}
	if got := p.Cautions().Error(); !strings.Contains(got, "to h1, at 100Mbit, they take about 180ms") {
		t.Errorf("got %q", got)
	}
}

func TestARefusedObjectiveNamesOneThatIsAdmitted(t *testing.T) {
	for rest, want := range map[string]string{
		"rack: {min: 60Mbit}": "with 60Mbit of 100Mbit guaranteed, the best possible is 58.75ms",
		"rack: {max: 10Mbit}": "under its max, the best possible is 160ms",
	} {
		service := "  - {name: rpc, hosts: h1, " + rest + ", latency: {size: 200kB, within: %s}}"
		if _, err := check(fmt.Sprintf(service, "40ms")); err == nil || !strings.HasSuffix(err.Error(), want) {
			t.Errorf("%s: got %v", rest, err)
		}
		if _, err := check(fmt.Sprintf(service, want[strings.LastIndex(want, " "):])); err != nil {
			t.Errorf("%s: %v", rest, err)
		}
	}
	if _, err := check("  - {name: rpc, hosts: h3, latency: {size: 200kB, within: 5ms}}"); err == nil || !strings.Contains(err.Error(), "no load, the best possible is 9.1ms") {
		t.Errorf("got %v", err)
	}
}

func TestReservations(t *testing.T) {
	load := func(job, child string) (*policy.Policy, error) {
		p, _, err := policy.Check(document.File{Name: "f", Data: fmt.Appendf(nil,
			"{kind: policy, version: 1, name: job, expires: %s, services: {name: job}}\n---\n{kind: policy, version: 1, parent: job, %s}", job, child)})
		return p, err
	}
	p, err := load("2030-01-01 12:00:00+01:00", "expires: 2030-01-01t10:00:00z")
	if err != nil {
		t.Fatal(err)
	}
	if got := p.Expired(time.Date(2030, 1, 1, 10, 0, 0, 0, time.UTC)); len(got) != 1 || got[0].Name != "default" {
		t.Errorf("expired: %v", got)
	}
	for want, c := range map[string][2]string{
		"must expire by then": {"2030-01-01T12:00:00Z", ""}, "job expires at 2030": {"2030-01-01T12:00:00Z", "expires: 2031-01-01T00:00:00Z"},
		"with its zone": {"2030-01-01T12:00:00", ""}, `"2h" is not a time`: {"2h", ""},
	} {
		if _, err := load(c[0], c[1]); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
