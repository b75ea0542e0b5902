package switchagent

import (
	"time"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/switchagent/internal/channel"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/units"
)

// No share depends on the loads. With many switches, each is asked less often.
const loadsEvery, loadsPerSecond = 2 * time.Second, 10

func (s *session) readPorts() error {
	ports, err := channel.Ask(s.Channel, openflow.RequestPorts(), openflow.ParsePorts)
	s.reading.Ports = make(map[uint32]units.Rate, len(ports))
	for _, p := range ports {
		switch {
		case !p.Up:
			s.reading.Ports[p.Number] = 0
		case p.Speed == 0:
			s.reading.Ports[p.Number] = units.Unlimited
		default:
			s.reading.Ports[p.Number] = units.Rate(p.Speed) * units.Kbit
		}
	}
	return err
}

// portLoads holds the ports' counters as they were last read.
type portLoads struct {
	at    time.Time
	stats map[uint32]openflow.PortStats
}

func (s *session) readLoads(plan *orders.Plan) error {
	before := s.loads
	if time.Since(before.at) < max(loadsEvery, time.Duration(len(plan.Policy.Topology.Racks))*time.Second/loadsPerSecond) {
		return nil
	}
	stats, err := channel.Ask(s.Channel, openflow.RequestPortStats(), openflow.ParsePortStats)
	if err != nil && !isRefusal(err) {
		return err
	}
	s.loads, s.reading.Loads = portLoads{time.Now(), map[uint32]openflow.PortStats{}}, map[uint32][2]units.Rate{}
	s.reading.LoadsAt = s.loads.at
	rate := func(from, to uint64) units.Rate {
		return units.Size(lane.Growth(from, to)).Per(s.loads.at.Sub(before.at))
	}
	for _, now := range stats {
		s.loads.stats[now.Number] = now
		if last, known := before.stats[now.Number]; known {
			s.reading.Loads[now.Number] = [2]units.Rate{rate(last.Sent, now.Sent), rate(last.Received, now.Received)}
		}
	}
	return nil
}
