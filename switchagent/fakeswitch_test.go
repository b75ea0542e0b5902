package switchagent

import (
	"encoding/binary"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/units"
)

var be = binary.BigEndian

// The kinds of multipart request that the fake switch knows.
const (
	askFlows         = 1
	askPortStats     = 4
	askGroups        = 7
	askMeterStats    = 9
	askMeters        = 10
	askMeterFeatures = 11
	askPorts         = 13
)

var errUnsupported = openflow.Error{Type: 1, Code: 2}

// A fakeSwitch keeps flows, meters and a role in memory, and outlives its connections.
// Its only traffic is one TCP stream from port 1 to a web server in another rack.
type fakeSwitch struct {
	mu sync.Mutex // guards all fields; tests take it through do

	maxMeters  uint32 // 0 makes it refuse the request for meter features
	noRoles    bool
	maxFlows   int               // in all tables together, which it does not tell
	noCounters bool              // its meters count no bytes
	sent       map[uint32]uint64 // bytes, by port
	blocked    uint32            // a port that sends nothing
	ports      []openflow.Port
	flows      map[openflow.FlowKey]*fakeFlow
	meters     map[uint32]*fakeMeter
	generation uint64
	slave      bool

	offered   units.Rate // by the stream
	received  uint64     // bytes at port 1
	countedAt time.Time

	changes int                    // flow and meter changes received, refused ones included
	asked   map[uint16][]time.Time // when each kind of multipart request came
	log     []openflow.Type        // of all messages received
}

type fakeFlow struct {
	openflow.FlowStats
	entry []byte // as in a reply, but for the age and the counters
	added time.Time
}

type fakeMeter struct {
	rate, burst    uint32 // kbit/s and kbit
	bytes, dropped uint64
}

func newFakeSwitch() *fakeSwitch {
	return &fakeSwitch{
		maxMeters: 100_000,
		maxFlows:  100_000,
		sent:      map[uint32]uint64{},
		ports:     []openflow.Port{{Number: 1, Up: true, Speed: 1e6}, {Number: 2, Up: true}},
		flows:     map[openflow.FlowKey]*fakeFlow{},
		meters:    map[uint32]*fakeMeter{},
		asked:     map[uint16][]time.Time{},
		countedAt: time.Now(),
	}
}

// do runs f with the switch locked and its counters up to date.
func (sw *fakeSwitch) do(f func()) {
	sw.mu.Lock()
	defer sw.mu.Unlock()
	elapsed := time.Since(sw.countedAt)
	sw.countedAt = time.Now()
	bytes := uint64(sw.offered.Over(elapsed))
	sw.received += bytes
	if flow := sw.webFlow(); flow != nil {
		flow.Bytes += bytes
		if meter := sw.meters[flow.Meter]; meter != nil {
			allowed := (units.Rate(meter.rate) * units.Kbit).Over(elapsed)
			meter.bytes += bytes
			meter.dropped += bytes - min(bytes, uint64(allowed))
		}
	}
	f()
}

// webFlow returns the flow that the stream meets, or nil. The caller holds the lock.
func (sw *fakeSwitch) webFlow() (best *fakeFlow) {
	stream := openflow.Match{
		InPort: 1, EthType: openflow.EthIPv4, Protocol: openflow.Byte{Value: 6, IsSet: true},
		DestinationPort: openflow.MaskedPort{Value: 80, Mask: 0xffff},
	}
	for key, flow := range sw.flows {
		if key.Match == stream && (best == nil || key.Priority > best.Priority) {
			best = flow
		}
	}
	return best
}

// webLimit returns the rate of the meter that the stream meets, or 0.
func (sw *fakeSwitch) webLimit() (limit units.Rate) {
	sw.do(func() {
		if flow := sw.webFlow(); flow != nil && sw.meters[flow.Meter] != nil {
			limit = units.Rate(sw.meters[flow.Meter].rate) * units.Kbit
		}
	})
	return limit
}

func (sw *fakeSwitch) offer(rate units.Rate) { sw.do(func() { sw.offered = rate }) }

// takeChanges returns how many changes have come since the last call.
func (sw *fakeSwitch) takeChanges() (n int) {
	sw.do(func() { n, sw.changes = sw.changes, 0 })
	return n
}

// gaps returns the shortest and the longest time between the requests of a kind since the last call.
func (sw *fakeSwitch) gaps(kind uint16) (shortest, longest time.Duration) {
	var gaps []time.Duration
	sw.do(func() {
		times := slices.Compact(sw.asked[kind])
		for i := 1; i < len(times); i++ {
			gaps = append(gaps, times[i].Sub(times[i-1]))
		}
		delete(sw.asked, kind)
	})
	if len(gaps) == 0 {
		return 0, 0
	}
	return slices.Min(gaps), slices.Max(gaps)
}

// serve answers a controller until the connection ends.
func (sw *fakeSwitch) serve(conn net.Conn) {
	for {
		request, err := openflow.Read(conn)
		if err != nil {
			return
		}
		var replies []openflow.Message
		sw.do(func() { replies = sw.answer(request) })
		for _, reply := range replies {
			reply.XID = request.XID
			_, _ = conn.Write(reply.Append(nil)) // the next read fails too
		}
	}
}

func reply(kind openflow.Type, body []byte) []openflow.Message {
	return []openflow.Message{{Type: kind, Body: body}}
}

func refuse(e openflow.Error) []openflow.Message {
	return reply(openflow.TypeError, be.AppendUint16(be.AppendUint16(nil, e.Type), e.Code))
}

func (sw *fakeSwitch) answer(m openflow.Message) []openflow.Message {
	sw.log = append(sw.log, m.Type)
	switch m.Type {
	case openflow.TypeHello:
		return reply(openflow.TypeHello, nil)
	case openflow.TypeFeaturesRequest:
		return reply(openflow.TypeFeaturesReply, append(be.AppendUint64(nil, dpid), make([]byte, 16)...))
	case openflow.TypeEchoRequest:
		return reply(openflow.TypeEchoReply, nil)
	case openflow.TypeBarrierRequest:
		return reply(openflow.TypeBarrierReply, nil)
	case openflow.TypeRoleRequest:
		return sw.changeRole(openflow.Role(be.Uint32(m.Body)), be.Uint64(m.Body[8:]))
	case openflow.TypeMultipartRequest:
		return sw.answerMultipart(be.Uint16(m.Body))
	case openflow.TypeFlowMod, openflow.TypeMeterMod:
		sw.changes++
		switch {
		case sw.slave:
			return refuse(openflow.ErrSlave)
		case m.Type == openflow.TypeMeterMod:
			sw.changeMeter(m.Body)
		default:
			return sw.changeFlow(m.Body)
		}
	case openflow.TypePacketOut:
		const headerSize = 32 // with one action, whose port is at 20
		if port := be.Uint32(m.Body[20:]); port != sw.blocked {
			sw.sent[port] += uint64(len(m.Body) - headerSize)
		}
	default:
	}
	return nil
}

func (sw *fakeSwitch) changeRole(role openflow.Role, generation uint64) []openflow.Message {
	switch {
	case sw.noRoles:
		return refuse(errUnsupported)
	case role == openflow.Master && generation < sw.generation:
		return refuse(openflow.ErrStale)
	case role == openflow.Master:
		sw.generation = generation
		sw.slave = false
	case role == openflow.Equal:
		sw.slave = false
	}
	return reply(openflow.TypeRoleReply, be.AppendUint64(make([]byte, 8), sw.generation))
}

// changeFlow turns the change into the entry of a reply, which the codec can parse.
func (sw *fakeSwitch) changeFlow(body []byte) (refusal []openflow.Message) {
	entry := append(make([]byte, 48), body[40:]...) // the match and the instructions
	be.PutUint16(entry, uint16(len(entry)))
	entry[2] = body[16]           // the table
	copy(entry[12:], body[22:24]) // the priority
	copy(entry[14:], body[18:22]) // the timeouts
	copy(entry[18:], body[36:38]) // the flags
	copy(entry[24:], body[:8])    // the cookie
	parsed, err := openflow.ParseFlows(entry)
	if err != nil {
		panic(err)
	}
	key, isAdd := parsed[0].FlowKey, body[17] == 0
	switch {
	case !isAdd:
		delete(sw.flows, key)
	case sw.flows[key] == nil && len(sw.flows) >= sw.maxFlows:
		return refuse(openflow.ErrTableFull)
	default:
		sw.flows[key] = &fakeFlow{parsed[0], entry, time.Now()}
	}
	return nil
}

// changeMeter zeroes the counters of a meter that is modified, as Open vSwitch does.
func (sw *fakeSwitch) changeMeter(body []byte) {
	id := be.Uint32(body[4:])
	if isDelete := be.Uint16(body) == 2; isDelete {
		sw.deleteMeter(id)
		return
	}
	sw.meters[id] = &fakeMeter{rate: be.Uint32(body[12:]), burst: be.Uint32(body[16:])}
}

func (sw *fakeSwitch) deleteMeter(id uint32) {
	delete(sw.meters, id)
	maps.DeleteFunc(sw.flows, func(_ openflow.FlowKey, flow *fakeFlow) bool { return flow.Meter == id })
}

func (sw *fakeSwitch) answerMultipart(kind uint16) (parts []openflow.Message) {
	sw.asked[kind] = append(sw.asked[kind], time.Now())
	aboutMeters := kind == askMeterFeatures || kind == askMeters || kind == askMeterStats
	if kind == askGroups || aboutMeters && sw.maxMeters == 0 {
		return refuse(errUnsupported)
	}
	const entriesInAPart, more = 200, 1
	for some := range slices.Chunk(sw.entries(kind), entriesInAPart) {
		header := []byte{0, byte(kind), 0, more, 0, 0, 0, 0}
		parts = append(parts, reply(openflow.TypeMultipartReply, append(header, slices.Concat(some...)...))...)
	}
	return append(parts, reply(openflow.TypeMultipartReply, make([]byte, 8))...)
}

func (sw *fakeSwitch) entries(kind uint16) (entries [][]byte) {
	add := func(size int) []byte {
		entries = append(entries, make([]byte, size))
		return entries[len(entries)-1]
	}
	switch kind {
	case askFlows:
		for _, flow := range sw.flows {
			entry := add(len(flow.entry))
			copy(entry, flow.entry)
			be.PutUint32(entry[4:], uint32(time.Since(flow.added)/time.Second))
			be.PutUint64(entry[40:], flow.Bytes)
		}
	case askMeterFeatures:
		entry := add(16)
		be.PutUint32(entry, sw.maxMeters)
		be.PutUint64(entry[4:], 1<<64-1) // all bands and capabilities
	case askMeters:
		for id, meter := range sw.meters {
			entry := add(24)
			copy(entry, openflow.AddMeter(openflow.Meter{ID: id, Rate: meter.rate, Burst: meter.burst}).Body)
			be.PutUint16(entry, 24)
		}
	case askMeterStats:
		for id, meter := range sw.meters {
			entry := add(56)
			be.PutUint32(entry, id)
			be.PutUint16(entry[4:], 56)
			be.PutUint64(entry[24:], meter.bytes)
			be.PutUint64(entry[48:], meter.dropped)
			if sw.noCounters {
				be.PutUint64(entry[24:], openflow.NoCounter)
				be.PutUint64(entry[48:], openflow.NoCounter)
			}
		}
	case askPorts:
		for _, port := range sw.ports {
			entry := add(64)
			be.PutUint32(entry, port.Number)
			be.PutUint32(entry[56:], port.Speed)
			if !port.Up {
				be.PutUint32(entry[36:], 1)
			} else if port.Live {
				be.PutUint32(entry[36:], 4)
			}
		}
	case askPortStats:
		for _, port := range sw.ports {
			entry := add(112)
			be.PutUint32(entry, port.Number)
			be.PutUint64(entry[32:], sw.sent[port.Number])
			if port.Number == 1 {
				be.PutUint64(entry[24:], sw.received)
			}
		}
	}
	return entries
}
