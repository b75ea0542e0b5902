package simulated

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
	"net"
	"slices"
	"sync"
	"time"
)

var be = binary.BigEndian

// A fakeSwitch keeps flows and meters as the bytes that it was sent. It shares no code with the controller's codec.
type fakeSwitch struct {
	site *Site
	rack int // -1 for a spine
	dpid uint64

	mu     sync.Mutex
	flows  map[string][]byte // entries of a flow statistics reply, by table, priority and match
	meters map[uint32]*meter
	// The controller's tables note a packet's host and service in its metadata, by which a later table picks its meter.
	hostNotes, serviceNotes map[int]uint64
	meterMask               uint64
	taken                   []*meter // by some lane; nil after a change
	counted                 time.Time
}

type meter struct {
	config        []byte
	metadata      uint64 // that its flow matches
	host, service int    // of the lane that takes it
	live          bool
	bytes         uint64
}

func newSwitch(s *Site, index int) *fakeSwitch {
	sw := &fakeSwitch{site: s, rack: index, dpid: uint64(index + 1), flows: map[string][]byte{}, meters: map[uint32]*meter{}, counted: time.Now()}
	sw.hostNotes, sw.serviceNotes = map[int]uint64{}, map[int]uint64{}
	if index >= s.Racks {
		sw.rack, sw.dpid = -1, uint64(firstSpine+index-s.Racks)
	}
	return sw
}

func (sw *fakeSwitch) serve(conn net.Conn) {
	const hello, echo, features, flowMod, multipart, barrier, role, meterMod = 0, 2, 5, 14, 18, 20, 24, 29
	defer conn.Close()
	in, out := bufio.NewReader(conn), bufio.NewWriterSize(conn, 1<<16)
	for header, part := make([]byte, 8), []byte(nil); ; {
		if _, err := io.ReadFull(in, header); err != nil {
			return
		}
		body := make([]byte, be.Uint16(header[2:])-8)
		if _, err := io.ReadFull(in, body); err != nil {
			return
		}
		reply := func(kind byte, body []byte) {
			_, _ = out.Write(append(be.AppendUint16([]byte{4, kind}, uint16(8+len(body))), header[4:]...)) // the next read fails too
			_, _ = out.Write(body)
		}
		sw.mu.Lock()
		switch kind := header[1]; kind {
		case hello:
			reply(hello, nil)
		case echo, barrier, role:
			reply(kind+1, body)
		case features:
			reply(kind+1, append(be.AppendUint64(nil, sw.dpid), make([]byte, 16)...))
		case flowMod:
			sw.changeFlow(body)
			sw.taken = nil
		case meterMod:
			sw.changeMeter(body)
		case multipart:
			part = append(part[:0], body[0], body[1], 0, 1, 0, 0, 0, 0)
			sw.list(be.Uint16(body), body[8:], func(entry []byte) {
				if len(part)+len(entry) > 60_000 {
					reply(kind+1, part)
					part = part[:8]
				}
				part = append(part, entry...)
			})
			part[3] = 0
			reply(kind+1, part)
		}
		sw.mu.Unlock()
		_ = out.Flush()
	}
}

func (sw *fakeSwitch) changeFlow(mod []byte) {
	sw.site.Changes.Add(1)
	size := int(be.Uint16(mod[42:]))
	fields, instructions := mod[44:40+size], mod[40+(size+7)&^7:]
	key := string(mod[16:17]) + string(mod[22:24]) + string(fields)
	if mod[17] != 0 {
		delete(sw.flows, key)
		return
	}
	entry := append(make([]byte, 48), mod[40:]...)
	be.PutUint16(entry, uint16(len(entry)))
	entry[2], sw.flows[key] = mod[16], entry
	copy(entry[12:], slices.Concat(mod[22:24], mod[18:22], mod[36:38]))
	copy(entry[24:], mod[:8])
	const writeMetadata, useMeter = 2, 6
	const inPort, metadata, destination, tcpDestination = 0, 2, 12, 14
	for ; len(fields) > 0 && len(instructions) > 0; fields = fields[4+fields[3]:] {
		instruction, field, value := be.Uint16(instructions), fields[2]>>1, fields[4:]
		switch {
		case instruction == useMeter && field == metadata:
			if m := sw.meters[be.Uint32(instructions[4:])]; m != nil {
				m.live = be.Uint16(mod[20:]) != 0
				m.metadata = be.Uint64(value)
				sw.meterMask |= be.Uint64(value[8:])
			}
		case instruction != writeMetadata:
		case field == inPort:
			sw.hostNotes[sw.rack*Hosts+int(be.Uint32(value))-1] = be.Uint64(instructions[8:])
		case field == destination && sw.rack < 0:
			sw.hostNotes[int(be.Uint16(value[1:]))*Hosts+int(value[3])] = be.Uint64(instructions[8:])
		case field == tcpDestination:
			if service := int(be.Uint16(value)) - firstPort; service >= 0 && service < Services {
				sw.serviceNotes[service] = be.Uint64(instructions[8:])
			}
		}
	}
}

func (sw *fakeSwitch) changeMeter(mod []byte) {
	sw.site.Changes.Add(1)
	id := be.Uint32(mod[4:])
	if mod[1] == 2 {
		delete(sw.meters, id)
		sw.taken = nil
		return
	}
	if sw.meters[id] == nil {
		sw.meters[id] = new(meter)
	}
	be.PutUint16(mod, uint16(len(mod)))
	sw.meters[id].config, sw.meters[id].bytes = mod, 0
}

func (sw *fakeSwitch) list(kind uint16, request []byte, add func(entry []byte)) {
	const flows, portStats, meterStats, meterConfig, meterFeatures, tableFeatures, ports = 1, 4, 9, 10, 11, 12, 13
	switch kind {
	case flows:
		for _, entry := range sw.flows {
			if request[0] == 0xff || request[0] == entry[2] {
				add(entry)
			}
		}
	case meterConfig:
		for _, m := range sw.meters {
			add(m.config)
		}
	case meterStats:
		sw.count()
		entry := make([]byte, 56)
		for id, m := range sw.meters {
			be.PutUint32(entry, id)
			be.PutUint16(entry[4:], 56)
			be.PutUint64(entry[24:], m.bytes)
			add(entry)
		}
	case meterFeatures:
		add([]byte{0, 4, 0, 0, 0, 0, 0, 2, 0, 0, 0, 15, 1, 0, 0, 0})
	case tableFeatures:
		for table := range byte(16) {
			allBits := bytes.Repeat([]byte{0xff}, 16)
			// It matches metadata, and the source ports of TCP and UDP, with masks.
			matches := []byte{0, 8, 0, 16, 0x80, 0, 2<<1 | 1, 16, 0x80, 0, 13<<1 | 1, 4, 0x80, 0, 15<<1 | 1, 4}
			add(slices.Concat([]byte{0, 80, table}, make([]byte, 37), allBits, make([]byte, 8), matches))
		}
	case ports, portStats:
		last := firstUplink + spines
		if sw.rack < 0 {
			last = sw.site.Racks
		}
		for number := range last {
			add(append(be.AppendUint32(nil, uint32(number+1)), make([]byte, map[uint16]int{ports: 60, portStats: 108}[kind])...))
		}
	}
}

// count lets each lane's traffic through its live meter, or else its static one.
func (sw *fakeSwitch) count() {
	direction, seconds := 0, time.Since(sw.counted).Seconds()
	sw.counted = time.Now()
	if sw.rack < 0 {
		direction, seconds = 1, seconds/spines
	}
	if sw.taken == nil {
		sw.findTaken()
	}
	for _, m := range sw.taken {
		rate, _ := sw.site.usage(m.host, m.service, direction)
		m.bytes += uint64(float64(rate) * seconds / 8)
	}
}

func (sw *fakeSwitch) findTaken() {
	byMetadata := make(map[uint64]*meter, len(sw.meters))
	for _, m := range sw.meters {
		if m.live || byMetadata[m.metadata] == nil {
			byMetadata[m.metadata] = m
		}
	}
	sw.taken = []*meter{}
	for host, hostNote := range sw.hostNotes {
		for service, serviceNote := range sw.serviceNotes {
			if m := byMetadata[(hostNote|serviceNote)&sw.meterMask]; m != nil {
				m.host, m.service = host, service
				sw.taken = append(sw.taken, m)
			}
		}
	}
}
