package switchagent

import (
	"slices"
	"time"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/switchagent/internal/channel"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/units"
)

// refreshPorts reads the ports if they may have changed. Its report is urgent, since traffic may be waiting for new routes.
func (s *session) refreshPorts() error {
	wasStale := s.portsStale.Swap(false)
	if !wasStale {
		return nil
	}
	ports, err := channel.Ask(s.Channel, openflow.RequestPorts(), openflow.ParsePorts)
	if err != nil {
		return err
	}
	s.reportsLiveness = s.reportsLiveness || slices.ContainsFunc(ports, func(p openflow.Port) bool { return p.Live })
	s.reading.Ports = make(map[uint32]units.Rate, len(ports))
	for _, p := range ports {
		p.Up = p.Up && (p.Live || !s.reportsLiveness)
		s.reading.Ports[p.Number] = capacityOf(p)
	}
	s.reportReading(true)
	return nil
}

func capacityOf(p openflow.Port) units.Rate {
	switch {
	case !p.Up:
		return 0
	case p.Speed == 0:
		return units.Unlimited
	}
	return units.Rate(p.Speed) * units.Kbit
}

// portCounters holds the ports' counters as they were last read.
type portCounters struct {
	at    time.Time
	stats map[uint32]openflow.PortStats
}

// readPortCounters measures what each port has sent and received since the last reading, and probes the links, if that is due.
func (s *session) readPortCounters(plan *orders.Plan) error {
	before := s.portCounters
	period := loadsPeriod(plan)
	if len(s.links.misses) > 0 { // a link that opens again may be its rack's only one
		period = loadsEvery
	}
	if time.Since(before.at) < period {
		return nil
	}
	stats, err := channel.Ask(s.Channel, openflow.RequestPortStats(), openflow.ParsePortStats)
	if err != nil && !isRefusal(err) {
		return err
	}
	now := time.Now()
	rate := func(from, to uint64) units.Rate {
		return units.Size(lane.Growth(from, to)).Per(now.Sub(before.at))
	}
	s.portCounters = portCounters{at: now, stats: map[uint32]openflow.PortStats{}}
	s.reading.Loads = map[uint32][2]units.Rate{}
	s.reading.LoadsAt = now
	sent := map[uint32]uint64{}
	for _, port := range stats {
		s.portCounters.stats[port.Number] = port
		if last, known := before.stats[port.Number]; known && port.Sent != openflow.NoCounter {
			sent[port.Number] = lane.Growth(last.Sent, port.Sent)
			s.reading.Loads[port.Number] = [2]units.Rate{
				policy.TX: rate(last.Sent, port.Sent),
				policy.RX: rate(last.Received, port.Received),
			}
		}
	}
	return s.probeLinks(plan, sent)
}
