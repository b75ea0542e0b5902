package openflow

// PacketOut sends a frame out of a port, or of PortAll.
func PacketOut(port uint32, frame []byte) Message {
	w := writer{}.u32(anything).u32(PortController).u16(outputSize).pad(6).output(port)
	return Message{Type: TypePacketOut, Body: append(w, frame...)}
}

// ParsePacketIn returns a frame that a switch passed up, and the port at which it arrived.
func ParsePacketIn(body []byte) (port uint32, frame []byte, err error) {
	r := reader{b: body}
	r.take(16)
	port = r.match().InPort
	r.take(2)
	return port, r.b, r.err
}
