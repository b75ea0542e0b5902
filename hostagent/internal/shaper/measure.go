package shaper

import (
	"github.com/parley-sdn/parley/hostagent/internal/datapath"
	"github.com/parley-sdn/parley/hostagent/internal/htb"
	"github.com/parley-sdn/parley/hostagent/internal/tc"
	"github.com/parley-sdn/parley/internal/loop/hostloop"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// counters holds the kernel's counters as they were last read.
type counters struct {
	services []datapath.Counts // by the program's index; nil for a new program, which counts from zero
	lanes    map[lane.ID]laneCounters
	readings []hostloop.Reading // kept for its memory
}

type laneCounters struct {
	handle uint32
	// rest is the lane's leaf for the destinations that have no limiter.
	lane, rest tc.Counters
}

// read returns what the services have done since the last call, good until the next. It asks the
// kernel only about the lanes that are active, so an idle service costs next to nothing.
func (s *Shaper) read() ([]hostloop.Reading, error) {
	c := &s.counters
	if c.services == nil {
		c.services = make([]datapath.Counts, len(s.lists.Services))
	}
	if c.lanes == nil {
		return nil, s.startCounting()
	}
	c.readings = c.readings[:0]
	for i, service := range s.lists.Services {
		before, after := c.services[i], s.program.Counts(i)
		c.services[i] = after
		reading, isActive, err := s.readService(service, before, after)
		if err != nil {
			return nil, err
		}
		if isActive {
			c.readings = append(c.readings, reading)
		}
	}
	return c.readings, nil
}

func (s *Shaper) readService(service string, before, after datapath.Counts) (r hostloop.Reading, isActive bool, err error) {
	r = hostloop.Reading{Service: service, Advice: after.Advice}
	lanes := lane.Of(service)
	sending, receiving := lanes[:2], lanes[2:]
	for side, id := range sending {
		offered := units.Size(after.Sent[side] - before.Sent[side])
		if offered == 0 && !s.loop.IsActive(id) {
			continue
		}
		isActive = true
		if s.lists.OnlyCounts {
			r.Sent[side] = offered
		}
		if s.hasClass(id) {
			r.Sent[side], r.Queued[side], err = s.readClass(id)
		}
		if err != nil {
			return r, false, err
		}
		s.Totals[id] += r.Sent[side]
	}
	for side, id := range receiving {
		r.Received[side] = units.Size(after.Received[side] - before.Received[side])
		if r.Received[side] == 0 && !s.loop.IsActive(id) {
			continue
		}
		isActive = true
		s.Totals[id] += r.Received[side]
		s.setLane(id) // the round trip may have changed
	}
	return r, isActive, nil
}

func (s *Shaper) hasClass(id lane.ID) bool {
	return id.Direction == policy.TX && s.loop.Ceiling(id) > 0 && !s.lists.OnlyCounts
}

// startCounting notes where the counters stand, since an earlier run may have made the classes.
func (s *Shaper) startCounting() error {
	s.counters.lanes = map[lane.ID]laneCounters{}
	for i, service := range s.lists.Services {
		s.counters.services[i] = s.program.Counts(i)
		for _, id := range lane.Of(service) {
			if !s.hasClass(id) {
				continue
			}
			if _, _, err := s.readClass(id); err != nil {
				s.counters.lanes = nil // the next read starts again
				return err
			}
		}
	}
	return nil
}

// readClass returns what a tx lane has sent since the last call, and whether it queued at its own limit.
// A backlog at a destination's limiter says nothing of that, and one look at a backlog may have caught a passing burst.
func (s *Shaper) readClass(id lane.ID) (sent units.Size, queued bool, err error) {
	after := laneCounters{handle: s.device.Handle(htb.LaneClass(id))}
	after.lane, err = s.device.Counters(htb.LaneClass(id))
	if err == nil {
		after.rest, err = s.device.Counters(htb.DestinationClass(id, ""))
	}
	before := s.counters.lanes[id]
	s.counters.lanes[id] = after
	if before.handle != after.handle {
		before = laneCounters{}
	}
	hasDropped := lane.Growth(before.rest.Drops, after.rest.Drops) > 0
	hasBacklog := before.rest.Backlog > 0 && after.rest.Backlog > 0
	return units.Size(lane.Growth(before.lane.Bytes, after.lane.Bytes)), hasDropped || hasBacklog, err
}
