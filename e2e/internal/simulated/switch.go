package simulated

import (
	"bufio"
	"encoding/binary"
	"io"
	"maps"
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

	mu      sync.Mutex
	flows   map[string][]byte // entries of a flow statistics reply, by table, priority and match
	meters  map[uint32]*meter
	taken   []*meter // by some lane; nil after a change
	counted time.Time
}

type meter struct {
	config        []byte
	host, service int // of the lane that its flows take; service is -1 if there is none
	live          bool
	bytes         uint64
}

func newSwitch(s *Site, index int) *fakeSwitch {
	sw := &fakeSwitch{site: s, rack: index, dpid: uint64(index + 1), flows: map[string][]byte{}, meters: map[uint32]*meter{}, counted: time.Now()}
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
	copy(entry[12:], slices.Concat(mod[22:24], mod[18:22]))
	copy(entry[24:], mod[:8])
	if len(instructions) < 8 || be.Uint16(instructions) != 6 || sw.meters[be.Uint32(instructions[4:])] == nil {
		return
	}
	m := sw.meters[be.Uint32(instructions[4:])]
	for m.live = be.Uint16(mod[20:]) != 0; len(fields) > 0; fields = fields[4+fields[3]:] {
		const inPort, destination, tcpDestination = 0, 12, 14
		switch value := fields[4:]; fields[2] >> 1 {
		case inPort:
			m.host = sw.rack*Hosts + int(be.Uint32(value)) - 1
		case destination:
			if sw.rack < 0 {
				m.host = int(be.Uint16(value[1:]))*Hosts + int(value[3])
			}
		case tcpDestination:
			if service := int(be.Uint16(value)) - firstPort; service >= 0 && service < Services {
				m.service = service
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
		sw.meters[id] = &meter{service: -1}
	}
	be.PutUint16(mod, uint16(len(mod)))
	sw.meters[id].config, sw.meters[id].bytes = mod, 0
}

func (sw *fakeSwitch) list(kind uint16, request []byte, add func(entry []byte)) {
	const flows, portStats, meterStats, meterConfig, meterFeatures, ports = 1, 4, 9, 10, 11, 13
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
		byLane := make(map[[2]int]*meter, len(sw.meters))
		for _, m := range sw.meters {
			if lane := [2]int{m.host, m.service}; m.service >= 0 && (m.live || byLane[lane] == nil) {
				byLane[lane] = m
			}
		}
		sw.taken = slices.Collect(maps.Values(byLane))
	}
	for _, m := range sw.taken {
		rate, _ := sw.site.usage(m.host, m.service, direction)
		m.bytes += uint64(float64(rate) * seconds / 8)
	}
}
