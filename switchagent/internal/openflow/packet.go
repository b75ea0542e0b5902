package openflow

// PacketOut sends a frame out of one port, or out of all with PortAll.
func PacketOut(port uint32, frame []byte) Message {
	w := writer{}.u32(noBuffer).u32(PortController) // the buffer, and the port that it comes from
	w = w.u16(outputSize).pad(6).output(port)       // the list of actions
	return Message{Type: TypePacketOut, Body: append(w, frame...)}
}

// ParsePacketIn returns a frame that a switch passed up, and the port at which it arrived.
func ParsePacketIn(body []byte) (port uint32, frame []byte, err error) {
	r := reader{b: body}
	r.skip(16) // buffer, length, reason, table, cookie
	port = r.match().InPort
	r.skip(2) // padding
	return port, r.b, r.err
}
