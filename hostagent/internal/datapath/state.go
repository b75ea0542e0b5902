package datapath

import (
	"net/netip"
	"sync/atomic"

	"github.com/parley-sdn/parley/hostagent/internal/feedback"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/machine"
	"github.com/parley-sdn/parley/units"
)

func side(id lane.ID) int {
	if id.InRack {
		return 1
	}
	return 0
}

func (p *Program) service(id lane.ID) *bpfService { return &p.services.items[p.index[id.Service]] }

// SetLane gives a tx lane its class, and the one for when the lease has run out. Class 0 drops its packets.
func (p *Program) SetLane(id lane.ID, class, lapsed uint32) {
	l := &p.service(id).Lanes[side(id)]
	atomic.StoreUint32(&l.LapsedClass, lapsed)
	atomic.StoreUint32(&l.Class, class)
}

// SetMeter sets the meter of an rx lane. That of the in-rack lane counts both.
func (p *Program) SetMeter(id lane.ID, to machine.Meter) {
	m := &p.service(id).Meters[side(id)]
	atomic.StoreUint64(&m.Capacity, uint64(to.Capacity+7)/8)
	atomic.StoreUint64(&m.Interval, uint64(to.Interval))
	atomic.StoreUint64(&m.Burst, uint64(to.Burst))
	atomic.StoreUint64(&m.Sample, uint64(to.Sample))
}

// Record keeps a lane's live limit, or 0 for none, for the agent's successor.
func (p *Program) Record(id lane.ID, limit units.Rate) {
	atomic.StoreUint64(&p.service(id).Limits[id.Direction][side(id)], uint64(limit))
}

// Counts is what a Program has seen of a service, across racks and within the rack.
type Counts struct {
	Sent     [2]uint64     // bytes, before any queue drops them
	Received [2]uint64     // bytes
	Advice   [2]units.Rate // the R of each meter; Unlimited while senders are free
}

// Counts returns those of a service, by its index in the Config.
func (p *Program) Counts(service int) (c Counts) {
	tallies := p.talliesOf(service)
	for slot := range tallies {
		t := &tallies[slot]
		for i := range 2 {
			c.Sent[i] += atomic.LoadUint64(&t.Sent[i])
			c.Received[i] += atomic.LoadUint64(&t.Bytes[i])
		}
	}
	for i := range 2 {
		m := &p.services.items[service].Meters[i]
		c.Advice[i] = units.Unlimited
		if atomic.LoadUint64(&m.Level) != 0 {
			c.Advice[i] = units.Rate(8 * atomic.LoadUint64(&m.Base)).Scale(float64(atomic.LoadUint64(&m.Level)) / levelOne)
		}
	}
	return c
}

// Unlisted returns the bytes that a service has received from addresses that no topology
// lists, and a recent one of those addresses. The service is known by its index in the Config.
func (p *Program) Unlisted(service int) (bytes uint64, source netip.Addr) {
	var latest uint64
	tallies := p.talliesOf(service)
	for slot := range tallies {
		t := &tallies[slot]
		bytes += atomic.LoadUint64(&t.UnlistedBytes)
		if at := atomic.LoadUint64(&t.UnlistedAt); at > latest {
			latest, source = at, t.UnlistedSource.addr()
		}
	}
	return bytes, source
}

func (p *Program) talliesOf(service int) []bpfTally {
	slots := len(p.tallies.items) / len(p.services.items)
	return p.tallies.items[service*slots:][:slots]
}

// Levels holds where the meters that hold senders back stand, by service.
type Levels map[feedback.ID][2]uint64

// Levels returns those of a Program.
func (p *Program) Levels() Levels { return levelsOf(p.services.items) }

func levelsOf(services []bpfService) Levels {
	levels := Levels{}
	for i := range services {
		s := &services[i]
		levels[feedback.ID(s.Id)] = [2]uint64{atomic.LoadUint64(&s.Meters[0].Level), atomic.LoadUint64(&s.Meters[1].Level)}
	}
	return levels
}

// Resume starts the meters where others stood. It comes after SetMeter, and before the Program is attached.
func (p *Program) Resume(levels Levels) {
	now := uint64(kernelTime())
	for i := range p.services.items {
		s := &p.services.items[i]
		for side, level := range levels[feedback.ID(s.Id)] {
			if m := &s.Meters[side]; level != 0 {
				m.Level, m.Base, m.Started, m.Held = level, m.Capacity, now, now
			}
		}
	}
}
