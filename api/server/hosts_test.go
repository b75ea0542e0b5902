package server

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/document"
)

const openRack = "{kind: topology, version: 1, name: open, racks: {name: open, subnets: 10.7.0.0/24}}"

// join plays the agent of a host that joins the open rack, and sends 100 Mbit/s. It returns once the host is in force.
func (r *rig) join(host, address string) (detach func()) {
	ctx, detach := context.WithCancel(r.Context())
	stream := must(r.agents.Attach(ctx))
	report := &agentpb.Report{Host: host, Shaping: true, Lanes: []*agentpb.Lane{{Service: "default"}}, RatesBps: []int64{100e6}}
	report.Join = &agentpb.Join{Rack: "open", RateBps: 1e9, Machine: host, Addresses: []string{address}}
	_ = stream.Send(report) // Recv tells why
	must(stream.Recv())
	return detach
}

func TestJoinedHostsAreKnownEverywhereAndCanBeRemoved(t *testing.T) {
	r, ctx := start(t), t.Context()
	r.apply(openRack)
	detach := r.join("gone", "10.7.0.1")
	r.join("web", "10.7.0.2")
	detach()
	r.expect("/v1/hosts?limit=1", `{"hosts":[{"name":"gone","rack":"open","rate_bps":1000000000,"addresses":["10.7.0.1"],"state":"absent"}],"next":"gone"}`)
	r.expect("/v1/status", `"size":2,"joined":2`)
	r.expect("/v1/classify?packet=udp+10.7.0.2+192.0.2.1:53", `"host":"web"`)
	r.expect("/v1/explain?service=default&host=web", `web`)

	dryRun := func(text string) (api.Applied, error) {
		return r.Apply(ctx, api.Write{DryRun: true}, document.File{Name: "new.yaml", Data: []byte(text)})
	}
	capped := must(dryRun("{kind: policy, version: 1, services: {name: default, overrides: {hosts: open, machine: {max: 10Mbit}}}}"))
	if !strings.Contains(fmt.Sprint(capped.Forecast.Endpoints), "web default tx") {
		t.Errorf("the forecast is %+v", capped.Forecast)
	}
	if _, err := dryRun("{kind: policy, version: 1, services: {name: default, machine: {min: 2Gbit}}}"); !strings.Contains(fmt.Sprint(err), "host gone, host web (joined") {
		t.Errorf("too large a guarantee got %v", err)
	}
	closed := must(dryRun("{kind: topology, version: 1, name: open, racks: {name: open}}"))
	if !strings.Contains(fmt.Sprint(closed.Warnings), "host gone, web not joined: rack open lists no subnets") {
		t.Errorf("closing the rack warns of %v", closed.Warnings)
	}

	for query, status := range map[string]int{"": 400, "host=gone&absent": 400, "host=gone&host=web": 409, "host=gnoe": 404, "absent&rack=shut": 404, "absent=true&dry_run=true": 200} {
		r.call(status, "DELETE /v1/hosts?"+query, "")
	}
	if removed := must(r.RemoveAbsentHosts(ctx, false, "open")).Hosts; len(removed) != 1 || removed[0].Name != "gone" {
		t.Errorf("removed %+v", removed)
	}
	if left := must(r.JoinedHosts(ctx, api.Filter{})).Hosts; len(left) != 1 || left[0].State != api.JoinAttached {
		t.Errorf("left %+v", left)
	}
}
