package datapath

import (
	"encoding/binary"
	"errors"
	"slices"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"

	"github.com/parley-sdn/parley/hostagent/internal/feedback"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/units"
)

// An agent keeps no files. What its successor needs hangs on its egress
// program, and so lasts just as long as the interface is shaped.
const (
	noteMap  = "note_v1" // the version covers the layout of the shared maps too
	notePage = 4096
)

func newNote(program *ebpf.Program, size int) (*ebpf.Map, error) {
	m, err := ebpf.NewMap(&ebpf.MapSpec{Name: noteMap, Type: ebpf.Array, KeySize: 4, ValueSize: notePage, MaxEntries: uint32(size*5/4/notePage + 2)})
	if err != nil {
		return nil, err
	}
	return m, program.BindMap(m)
}

// HasRoomFor reports whether SetNote would take a note of some size.
func (p *Program) HasRoomFor(noteSize int) bool {
	const lengthField = 4
	return lengthField+noteSize < int(p.note.MaxEntries())*notePage
}

// SetNote replaces what is kept with the Program for the agent's successor.
func (p *Program) SetNote(note []byte) error {
	data := append(binary.NativeEndian.AppendUint32(nil, uint32(len(note))), note...)
	pages := slices.Collect(slices.Chunk(append(data, make([]byte, notePage-len(data)%notePage)...), notePage))
	if len(pages) > int(p.note.MaxEntries()) {
		return errors.New("the note has outgrown its program")
	}
	for i, page := range pages {
		if err := p.note.Put(uint32(i), page); err != nil {
			return err
		}
	}
	return nil
}

// HandoverState is what an earlier agent left on an interface.
type HandoverState struct {
	Note   []byte
	Levels Levels
	Lease  time.Duration // what is left of it; 0 or less if its live limits have lapsed

	limits map[feedback.ID][2][2]uint64
}

// Limit returns the live limit that a lane had, or 0.
func (l *HandoverState) Limit(id lane.ID) units.Rate {
	return units.Rate(l.limits[feedback.IDOf(id.Service)][id.Direction][side(id)])
}

// ErrRunning means that an agent is at work on the interface.
var ErrRunning = errors.New("another agent is running on it")

// Inherit reads the HandoverState of an attached egress program. An agent that renewed
// its lease within heartbeatWithin is given that long to do so again. Inherit returns
// nil if there is nothing that it can read, as without CAP_SYS_ADMIN.
func Inherit(program ebpf.ProgramID, heartbeatWithin time.Duration) (*HandoverState, error) {
	maps := mapsOf(program)
	for _, m := range maps {
		defer m.Close()
	}
	note, hosts, services := maps[noteMap], maps[bpfMapHosts], maps[bpfMapServices]
	if note == nil || hosts == nil || services == nil || uintptr(services.ValueSize()) != unsafe.Sizeof(bpfService{}) {
		return nil, nil
	}
	host, err := mapArray[bpfHost](hosts)
	if err != nil {
		return nil, err
	}
	defer host.close()
	heartbeat := atomic.LoadUint64(&host.items[0].Heartbeat)
	time.Sleep(time.Duration(heartbeat) + heartbeatWithin - kernelTime())
	if atomic.LoadUint64(&host.items[0].Heartbeat) != heartbeat {
		return nil, ErrRunning
	}

	state, err := mapArray[bpfService](services)
	if err != nil {
		return nil, err
	}
	defer state.close()
	l := &HandoverState{Levels: levelsOf(state.items), Lease: time.Duration(host.items[0].Deadline) - kernelTime(), limits: map[feedback.ID][2][2]uint64{}}
	for i := range state.items {
		l.limits[feedback.ID(state.items[i].Id)] = state.items[i].Limits
	}
	for page := range note.MaxEntries() {
		data, err := note.LookupBytes(page)
		if err != nil {
			return nil, err
		}
		l.Note = append(l.Note, data...)
	}
	l.Note = l.Note[4:][:binary.NativeEndian.Uint32(l.Note)]
	return l, nil
}

// mapsOf returns those of a program's maps that it can open, by name.
func mapsOf(id ebpf.ProgramID) map[string]*ebpf.Map {
	program, err := ebpf.NewProgramFromID(id)
	if err != nil {
		return nil
	}
	defer program.Close()
	info, err := program.Info()
	if err != nil {
		return nil
	}
	ids, _ := info.MapIDs()
	maps := map[string]*ebpf.Map{}
	for _, id := range ids {
		if m, err := ebpf.NewMapFromID(id); err == nil {
			if info, err := m.Info(); err == nil {
				maps[info.Name] = m
			}
		}
	}
	return maps
}
