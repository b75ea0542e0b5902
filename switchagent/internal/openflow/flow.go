package openflow

import "time"

// FlowKey identifies a flow entry in a switch.
type FlowKey struct {
	Table    uint8
	Priority uint16
	Match    Match
}

// Packed is a FlowKey in a quarter of the space, and quicker to look up.
type Packed []byte

// Pack appends the bytes of k's Packed form.
func (k *FlowKey) Pack(b []byte) []byte { return writer(b).u8(k.Table).u16(k.Priority).match(&k.Match) }

// Table returns that of the key.
func (p Packed) Table() uint8 { return p[0] }

// Key undoes Pack.
func (p Packed) Key() FlowKey {
	r := reader{b: p}
	return FlowKey{r.u8(), r.u16(), r.match()}
}

// Flow is a flow entry.
type Flow struct {
	FlowKey
	Instructions
	Cookie                   uint64
	IdleTimeout, HardTimeout uint16 // seconds; 0 is none
}

// Instructions say what happens to a packet. The zero value drops it.
type Instructions struct {
	Meter  uint32 // 0 is none
	Output uint32 // a port; 0 is none
	Group  uint32 // 0 is none
	Goto   uint8  // 0 is none
	Other  bool   // there are instructions that are not modelled; never encoded
}

// FlowStats is a flow entry as a switch reports it.
type FlowStats struct {
	Flow
	Age   time.Duration
	Bytes uint64 // with those that its meter dropped
}

// AllTables asks for the flows of every table.
const AllTables = 0xff

const (
	anything = 0xffffffff // OFPP_ANY, OFPG_ANY, OFPM_ALL and OFP_NO_BUFFER

	instructionGoto  = 1
	instructionApply = 4
	instructionMeter = 6
)

// The reserved ports in use.
const (
	PortMax        = 0xffffff00 // the last that is not reserved
	PortNormal     = 0xfffffffa
	PortAll        = 0xfffffffc
	PortController = 0xfffffffd
)

const (
	actionOutput, outputSize = 0, 16
	actionGroup, groupSize   = 22, 8
)

func (w writer) output(port uint32) writer {
	const wholePacket = 0xffff
	return w.u16(actionOutput).u16(outputSize).u32(port).u16(wholePacket).pad(6)
}

// AddFlow adds a flow, or replaces the one with its key and restarts its timeouts.
func AddFlow(f Flow) Message {
	w := flowMod(0, f, 0)
	if f.Meter != 0 {
		w = w.u16(instructionMeter).u16(8).u32(f.Meter)
	}
	if f.Output != 0 {
		w = w.u16(instructionApply).u16(8 + outputSize).pad(4).output(f.Output)
	} else if f.Group != 0 {
		w = w.u16(instructionApply).u16(8 + groupSize).pad(4).u16(actionGroup).u16(groupSize).u32(f.Group)
	}
	if f.Goto != 0 {
		w = w.u16(instructionGoto).u16(8).u8(f.Goto).pad(3)
	}
	return Message{Type: TypeFlowMod, Body: w}
}

// DeleteFlow deletes the flow with just that key, if it still has that cookie.
func DeleteFlow(key FlowKey, cookie uint64) Message {
	const deleteStrict = 4
	return Message{Type: TypeFlowMod, Body: flowMod(deleteStrict, Flow{FlowKey: key, Cookie: cookie}, 1<<64-1)}
}

func flowMod(command uint8, f Flow, cookieMask uint64) writer {
	return make(writer, 0, 128).u64(f.Cookie).u64(cookieMask).u8(f.Table).u8(command).u16(f.IdleTimeout).u16(f.HardTimeout).
		u16(f.Priority).u32(anything).u32(anything).u32(anything).pad(4).match(&f.Match)
}

// RequestFlows asks for the flows of a table, for ParseFlows.
func RequestFlows(table uint8) Message {
	return multipart(multipartFlow, writer{}.u8(table).pad(3).u32(anything).u32(anything).pad(20).match(&Match{}))
}

// ParseFlows reads the entries of a flow statistics reply.
func ParseFlows(entries []byte) ([]FlowStats, error) {
	return parseList(entries, 0, func(r *reader) (f FlowStats) {
		r.u16()
		f.Table = r.u8()
		r.u8()
		f.Age = time.Duration(r.u32())*time.Second + time.Duration(r.u32())
		f.Priority, f.IdleTimeout, f.HardTimeout = r.u16(), r.u16(), r.u16()
		r.take(6)
		f.Cookie = r.u64()
		r.u64()
		f.Bytes = r.u64()
		f.Match = r.match()
		f.Instructions = r.instructions()
		return f
	})
}

func (r *reader) instructions() (in Instructions) {
	for r.more() {
		kind := r.u16()
		switch body := r.take(int(r.u16()) - 4); {
		case kind == instructionMeter && len(body) == 4:
			in.Meter = be.Uint32(body)
		case kind == instructionGoto && len(body) == 4:
			in.Goto = body[0]
		case kind == instructionApply && len(body) >= 4:
			in.readActions(body[4:])
		default:
			in.Other = true
		}
	}
	return in
}

// readActions models a list of one output or one group.
func (in *Instructions) readActions(actions []byte) {
	switch {
	case len(actions) == outputSize && be.Uint16(actions) == actionOutput:
		in.Output = be.Uint32(actions[4:])
	case len(actions) == groupSize && be.Uint16(actions) == actionGroup:
		in.Group = be.Uint32(actions[4:])
	case len(actions) > 0:
		in.Other = true
	}
}
