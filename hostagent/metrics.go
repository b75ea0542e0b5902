package hostagent

import (
	"context"
	"net"
	"net/http"
	"time"

	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/internal/metric"
)

var (
	shapingMetric  = metric.New("agent_shaping", "Whether the policy is in place on the interface.")
	grantedMetric  = metric.New("agent_granted", "Whether a controller has spoken within the grant timeout.")
	repairsMetric  = metric.New("agent_repairs_total", "The times that the interface, its qdisc or a filter had gone.")
	limitersMetric = metric.New("agent_limiters", "The receivers' endpoints that are slowing this host.")
	feedbackMetric = metric.New("agent_feedback_total", "The feedback that has arrived, by whether it was authentic and new.", "verdict")

	bytesMetric        = metric.New("agent_service_bytes_total", "The traffic of a leaf service.", "service", "direction")
	unclassifiedMetric = metric.New("agent_unclassified_bytes_total", "The traffic that matches no service.", "direction")
	hungryMetric       = metric.New("agent_service_hungry_seconds_total", "The time in which a leaf service was held back.", "service", "direction")
	starvedMetric      = metric.New("agent_service_starved_seconds_total",
		"The time in which a service was hungry and had under 90% of its machine guarantee.", "service", "direction")
)

// serveMetrics has the agent's own goroutine answer each scrape, since that owns the state.
func (a *agent) serveMetrics(ctx context.Context, listener net.Listener) {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", metric.Handler(func(s metric.Scrape) {
		done := make(chan struct{})
		select {
		case a.errands <- func() { a.collect(s); close(done) }:
			<-done
		case <-ctx.Done():
		}
	}))
	server := &http.Server{Handler: mux, ReadTimeout: 10 * time.Second, WriteTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(listener); ctx.Err() == nil {
		a.log.Error("metrics are no longer served", "error", err)
	}
}

func (a *agent) collect(s metric.Scrape) {
	s.Flag(shapingMetric, a.last.GetShaping())
	s.Flag(grantedMetric, a.shaper.IsGranted())
	s.Add(repairsMetric, float64(a.shaper.Repairs))
	s.Add(limitersMetric, float64(a.shaper.Limiters()))
	s.Add(feedbackMetric, float64(a.accepted.Load()), "accepted")
	s.Add(feedbackMetric, float64(a.refused.Load()), "refused")
	for i, service := range a.shaper.Config().GetServices() {
		name := metric.Service(i, service.GetPath())
		for _, id := range lane.Of(service.GetPath()) {
			dir, bytes, waits := id.Direction.String(), float64(a.shaper.Totals[id]), a.waits[id]
			if s.Add(starvedMetric, waits.Starved.Seconds(), name, dir); service.GetLeaf() {
				s.Add(bytesMetric, bytes, name, dir)
				s.Add(hungryMetric, waits.Hungry.Seconds(), name, dir)
			}
			if id.Service == "default" || id.Service == "default/default" {
				s.Add(unclassifiedMetric, bytes, dir)
			}
		}
	}
}
