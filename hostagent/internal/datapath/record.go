package datapath

import (
	"sync/atomic"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/hostagent/internal/feedback"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/units"
)

// A record is what the next agent needs of one service. Its layout is that of recordsMap, and never changes.
type record struct {
	ID     uint64
	Limits [2][2]uint64 // the live ones, by direction and lane
	Levels [2]uint64    // of the meters for senders that heed feedback, by lane
}

// A recordV1 is a service as the first release's agent has it in its programs' map "services".
type recordV1 struct {
	ID     uint64
	_      [2]uint64
	Meters [2]struct {
		_     [6]uint64
		Level uint64
		_     [10]uint64
	}
	Limits [2][2]uint64
}

func (p *Program) makeRecords(services []string) error {
	m, err := ebpf.NewMap(&ebpf.MapSpec{
		Name: recordsMap, Type: ebpf.Array, Flags: unix.BPF_F_MMAPABLE,
		KeySize: 4, ValueSize: sizeOf[record](), MaxEntries: uint32(len(services)),
	})
	if err != nil {
		return err
	}
	defer m.Close()
	p.records, err = mapArray[record](m)
	if err != nil {
		return err
	}
	for i, service := range services {
		p.records.items[i].ID = uint64(feedback.IDOf(service))
	}
	return p.Egress.BindMap(m)
}

// Record keeps a lane's live limit, or 0 for none, for the agent's successor. It also keeps where the lane's meter stands.
func (p *Program) Record(id lane.ID, limit units.Rate) {
	r := &p.records.items[p.index[id.Service]]
	atomic.StoreUint64(&r.Limits[id.Direction][side(id)], uint64(limit))
	atomic.StoreUint64(&r.Levels[side(id)], atomic.LoadUint64(&p.service(id).Meters[heedingSenders][side(id)].Level))
}

// Levels holds where the meters that hold senders back stand, by service.
type Levels map[feedback.ID][2]uint64

// Levels returns those of a Program.
func (p *Program) Levels() Levels {
	levels := Levels{}
	for i := range p.services.items {
		s := &p.services.items[i]
		meters := &s.Meters[heedingSenders]
		levels[feedback.ID(s.Id)] = [2]uint64{atomic.LoadUint64(&meters[0].Level), atomic.LoadUint64(&meters[1].Level)}
	}
	return levels
}

// Resume starts the meters where others stood. It comes after SetMeter, and before the Program is attached.
func (p *Program) Resume(levels Levels) {
	now := uint64(kernelTime())
	for i := range p.services.items {
		s := &p.services.items[i]
		for side, level := range levels[feedback.ID(s.Id)] {
			if level == 0 {
				continue
			}
			m := &s.Meters[heedingSenders][side]
			m.Level = level
			m.Base = m.Capacity
			m.Started = now
			m.Held = now
		}
	}
}
