package openflow

// Port is the state of a switch port.
type Port struct {
	Number uint32
	Up     bool // it has a link, and is neither disabled nor blocked
	// Live means that the protocols which watch its link, such as BFD, CFM and LACP, find it working. Some switches never set it.
	Live  bool
	Speed uint32 // kbit/s; 0 if the switch cannot tell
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
	const disabled = 1                      // a bit of config
	const linkDown, blocked, live = 1, 2, 4 // bits of state
	p := Port{Number: r.u32()}
	r.skip(28) // Ethernet address, name, padding
	config, state := r.u32(), r.u32()
	p.Up = config&disabled == 0 && state&(linkDown|blocked) == 0
	p.Live = state&live != 0
	r.skip(16) // features
	p.Speed = r.u32()
	r.skip(4) // highest speed
	return p
}

// PortStats is the bytes that a port has received and sent.
type PortStats struct {
	Number         uint32
	Received, Sent uint64
}

// RequestPortStats asks for the counters of all ports, for ParsePortStats.
func RequestPortStats() Message {
	return multipart(multipartPortStats, writer{}.u32(anyPort).pad(4))
}

// ParsePortStats reads the entries of a port statistics reply.
func ParsePortStats(entries []byte) (stats []PortStats, err error) {
	r := reader{b: entries}
	for r.more() {
		s := PortStats{Number: r.u32()}
		r.skip(20) // padding, packet counts
		s.Received = r.u64()
		s.Sent = r.u64()
		r.skip(72) // drops, errors, duration
		stats = append(stats, s)
	}
	return stats, r.err
}
