package hostagent

import (
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/report/metric"
	"github.com/parley-sdn/parley/policy"
)

var (
	shapingMetric  = metric.New("agent_shaping", "Whether the policy is in place on the interface.")
	grantedMetric  = metric.New("agent_granted", "Whether a controller has spoken within the grant timeout.")
	repairsMetric  = metric.New("agent_repairs_total", "The times that a device, a qdisc or a program had gone, or another program had got ahead.")
	limitersMetric = metric.New("agent_limiters", "The receivers' endpoints that are slowing this host.")
	feedbackMetric = metric.New("agent_feedback_total", "The feedback that has arrived, by whether it was authentic and new.", "verdict")

	capacityMetric     = metric.New("agent_capacity_bytes_per_second", "What machine shares divide, with the members of a bond that work.")
	unseenMetric       = metric.New("agent_unseen_bytes_per_second", "The traffic that has been passing the interface, but not the agent, for seconds.", "direction")
	feedbackLostMetric = metric.New("agent_feedback_lost_per_second", "The feedback that has been failing to leave by the interface for seconds.")

	bytesMetric        = metric.New("agent_service_bytes_total", "The traffic of a leaf service.", "service", "direction")
	unclassifiedMetric = metric.New("agent_unclassified_bytes_total", "The traffic that matches no service.", "direction")
	hungryMetric       = metric.New("agent_service_hungry_seconds_total", "The time in which a leaf service was held back.", "service", "direction")
	starvedMetric      = metric.New("agent_service_starved_seconds_total",
		"The time in which a service was hungry and had under 90% of its machine guarantee.", "service", "direction")
)

// A scrape asks the goroutine that owns the agent's state to fill it in, and then to close done.
type scrape struct {
	metric.Scrape
	done chan struct{}
}

// serveMetrics passes each request on to scrapes, until stop is called.
func serveMetrics(listener net.Listener, log *slog.Logger, scrapes chan<- scrape) (stop func()) {
	stopped := make(chan struct{})
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", metric.Handler(func(s metric.Scrape) {
		request := scrape{s, make(chan struct{})}
		select {
		case scrapes <- request:
			<-request.done
		case <-stopped:
		}
	}))
	server := &http.Server{Handler: mux, ReadTimeout: 10 * time.Second, WriteTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute}
	var serving sync.WaitGroup
	serving.Go(func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			log.Error("metrics are no longer served", "error", err)
		}
	})
	return func() {
		close(stopped)
		_ = server.Close()
		serving.Wait()
	}
}

func (a *agent) collect(s metric.Scrape) {
	s.Flag(shapingMetric, a.last.GetShaping())
	collectLocal(s, a.controller.Local)
	s.Flag(grantedMetric, a.shaper.IsGranted())
	s.Add(repairsMetric, float64(a.shaper.Repairs))
	s.Add(limitersMetric, float64(a.shaper.Limiters()))
	s.Add(feedbackMetric, float64(a.accepted.Load()), "accepted")
	s.Add(feedbackMetric, float64(a.refused.Load()), "refused")
	s.Add(capacityMetric, float64(a.shaper.Config().GetCapacityBps())/8)
	s.Add(unseenMetric, a.monitor.unseenSent.Rate(), policy.TX.String())
	s.Add(unseenMetric, a.monitor.unseenReceived.Rate(), policy.RX.String())
	s.Add(feedbackLostMetric, a.monitor.lostFeedback.Rate())
	for i, service := range a.shaper.Config().GetServices() {
		name := metric.Service(i, service.GetPath())
		for _, id := range lane.Of(service.GetPath()) {
			dir, bytes, waits := id.Direction.String(), float64(a.shaper.Totals[id]), a.waits[id]
			s.Add(starvedMetric, waits.Starved.Seconds(), name, dir)
			if service.GetLeaf() {
				s.Add(bytesMetric, bytes, name, dir)
				s.Add(hungryMetric, waits.Hungry.Seconds(), name, dir)
			}
			if id.Service == "default" || id.Service == "default/default" {
				s.Add(unclassifiedMetric, bytes, dir)
			}
		}
	}
}
