package controller

import (
	"cmp"
	"net/http"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/report/insight"
	"github.com/parley-sdn/parley/internal/report/metric"
	"github.com/parley-sdn/parley/internal/report/warning"
	"github.com/parley-sdn/parley/policy"
)

var (
	revisionMetric   = metric.New("documents_revision", "The revision of etcd at which the documents were last read.")
	warningsMetric   = metric.New("warnings", "The warnings in the status.", "code", "severity")
	roundsMetric     = metric.New("rounds_total", "The rounds that the control loop has run.")
	rackRoundsMetric = metric.New("rack_rounds_total", "The times that a rack's shares were computed in those.")
	busyMetric       = metric.New("round_seconds_total", "The time that the rounds took.")
	switchesMetric   = metric.New("switches", "The switches, by whether they are connected.", "state")
	hostsMetric      = metric.New("hosts", "The hosts, by whether an agent is shaping.", "state")

	rackCapacityMetric  = metric.New("rack_capacity_bytes_per_second", "What a rack's shares divide, with the links that are up. If the directions differ, the lower.", "rack")
	rackDirectionMetric = metric.New("rack_direction_capacity_bytes_per_second", "What a rack's shares divide in one direction, with the links that are up.", "rack", "direction")
	rackUsageMetric     = metric.New("rack_usage_bytes_per_second", "What leaves or enters a rack.", "rack", "direction")

	bytesMetric        = metric.New("service_bytes_total", "The traffic of a leaf service.", "service", "direction")
	unclassifiedMetric = metric.New("unclassified_bytes_total", "The traffic that matches no service.", "direction")
	allocationMetric   = metric.New("service_allocation_bytes_per_second", "What a leaf service is allocated.", "service", "direction")
	limitedMetric      = metric.New("service_limited_lanes", "The lanes of a leaf service that want more than they get.", "service", "direction")
	starvedMetric      = metric.New("service_starved_seconds_total",
		"The time in which a service was hungry and had under 90% of its guarantee, at one place or more.", "service", "direction", "scope")
	overLimitMetric      = metric.New("service_over_limit_seconds_total", "The time in which a service had the warning over_limit.", "service", "direction")
	underGuaranteeMetric = metric.New("service_under_guarantee_seconds_total", "The time in which a service had the warning under_guarantee.", "service", "direction")
)

const bitsPerByte = 8

// Metrics returns the handler of the controller's Prometheus metrics. They cover its own racks, and none has a label for the host.
func (c *Controller) Metrics() http.Handler { return metric.Handler(c.collect) }

func (c *Controller) collect(s metric.Scrape) {
	v := c.view.Load()
	status := v.status()
	s.Add(revisionMetric, float64(status.Revision))
	s.Add(roundsMetric, float64(c.rounds.Load()))
	s.Add(rackRoundsMetric, float64(c.rackRounds.Load()))
	s.Add(busyMetric, float64(c.busy.Load())/float64(time.Second))
	for _, kind := range warning.Standing { // so that each series exists before its first warning
		w := kind.About("", "")
		s.Add(warningsMetric, 0, w.Code, string(w.Severity))
	}
	for _, w := range status.Warnings {
		s.Add(warningsMetric, 1, w.Code, string(w.Severity))
	}
	for _, sw := range status.Switches {
		s.Flag(switchesMetric, sw.Connected, "connected")
		s.Flag(switchesMetric, !sw.Connected, "missing")
	}
	for _, r := range status.Racks {
		s.Add(hostsMetric, float64(r.Agents), "shaping")
		s.Add(hostsMetric, float64(r.Size-r.Agents), "unshaped")
		s.Add(rackUsageMetric, float64(r.TX)/bitsPerByte, r.Name, "tx")
		s.Add(rackUsageMetric, float64(r.RX)/bitsPerByte, r.Name, "rx")
		collectCapacity(s, r)
	}
	if v.site == nil {
		return
	}
	for _, service := range v.site.Policy.Services {
		for _, dir := range []policy.Direction{policy.TX, policy.RX} {
			collectService(s, service, dir, v.ledger[insight.Account{Service: service.Path, Direction: dir}])
		}
	}
}

// collectCapacity leaves out a capacity that nothing limits.
func collectCapacity(s metric.Scrape, r api.Rack) {
	if r.Capacity == nil {
		return
	}
	s.Add(rackCapacityMetric, float64(*r.Capacity)/bitsPerByte, r.Name)
	both := cmp.Or(r.CapacityByDirection, &api.Duplex{TX: r.Capacity, RX: r.Capacity})
	if both.TX != nil {
		s.Add(rackDirectionMetric, float64(*both.TX)/bitsPerByte, r.Name, "tx")
	}
	if both.RX != nil {
		s.Add(rackDirectionMetric, float64(*both.RX)/bitsPerByte, r.Name, "rx")
	}
}

func collectService(s metric.Scrape, service *policy.Service, dir policy.Direction, e insight.Entry) {
	name := metric.Service(service.Index, service.Path)
	for scope, starved := range e.Starved {
		s.Add(starvedMetric, starved.Seconds(), name, dir.String(), policy.Scope(scope).String())
	}
	s.Add(underGuaranteeMetric, e.Breached[insight.UnderGuarantee].Seconds(), name, dir.String())
	if service.IsLeaf() {
		s.Add(overLimitMetric, e.Breached[insight.OverLimit].Seconds(), name, dir.String())
		s.Add(bytesMetric, e.Bytes, name, dir.String())
		s.Add(allocationMetric, float64(e.Allocation)/bitsPerByte, name, dir.String())
		s.Add(limitedMetric, float64(e.Limited), name, dir.String())
	}
	if service.Path == "default" || service.Path == "default/default" {
		s.Add(unclassifiedMetric, e.Bytes, dir.String())
	}
}
