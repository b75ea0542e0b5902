package openflow

// Port is the state of a switch port.
type Port struct {
	Number uint32
	Up     bool   // it has a link, and is neither disabled nor blocked
	Speed  uint32 // kbit/s; 0 if the switch cannot tell
}

// RequestPorts asks for all ports, for ParsePorts.
func RequestPorts() Message { return multipart(multipartPorts, nil) }

// ParsePorts reads the entries of a port description reply.
func ParsePorts(entries []byte) (ports []Port, err error) {
	r := reader{b: entries}
	for r.more() {
		ports = append(ports, r.port())
	}
	return ports, r.err
}

func (r *reader) port() Port {
	const disabled, linkDown, blocked = 1, 1, 2
	p := Port{Number: r.u32()}
	r.take(28)
	config, state := r.u32(), r.u32()
	p.Up = config&disabled == 0 && state&(linkDown|blocked) == 0
	r.take(16)
	p.Speed = r.u32()
	r.u32()
	return p
}

// PortStats is the bytes that a port has received and sent.
type PortStats struct {
	Number         uint32
	Received, Sent uint64
}

// RequestPortStats asks for the counters of all ports, for ParsePortStats.
func RequestPortStats() Message {
	const anyPort = 0xffffffff
	return multipart(multipartPortStats, writer{}.u32(anyPort).pad(4))
}

// ParsePortStats reads the entries of a port statistics reply.
func ParsePortStats(entries []byte) (stats []PortStats, err error) {
	r := reader{b: entries}
	for r.more() {
		number := r.u32()
		r.take(20)
		stats = append(stats, PortStats{number, r.u64(), r.u64()})
		r.take(72)
	}
	return stats, r.err
}
