package openflow

// Group is a select group: each flow of packets takes one of its ports that is up.
type Group struct {
	ID    uint32
	Ports []uint32
	Other bool // it is of another type, or has buckets that are not modelled; never encoded
}

const (
	groupAdd    = 0
	groupDelete = 2

	groupSelect = 1

	bucketHeaderSize = 16
	bucketWeight     = 1 // all ports carry the same part
)

// AddGroup adds a group.
func AddGroup(g Group) Message { return groupMod(groupAdd, g) }

// DeleteGroup deletes a group, and the flows that use it.
func DeleteGroup(id uint32) Message { return groupMod(groupDelete, Group{ID: id}) }

func groupMod(command uint16, g Group) Message {
	w := writer{}.u16(command).u8(groupSelect).pad(1).u32(g.ID)
	for _, port := range g.Ports {
		// A bucket watches its own port, so that the switch skips it while the port is down.
		w = w.u16(bucketHeaderSize + outputSize).u16(bucketWeight).u32(port).u32(anyGroup).pad(4).output(port)
	}
	return Message{Type: TypeGroupMod, Body: w}
}

// RequestGroups asks for all groups, for ParseGroups.
func RequestGroups() Message { return multipart(multipartGroups, nil) }

// ParseGroups reads the entries of a group description reply.
func ParseGroups(entries []byte) ([]Group, error) {
	return parseList(entries, 0, func(r *reader) (g Group) {
		r.skip(2) // length
		g.Other = r.u8() != groupSelect
		r.skip(1) // padding
		g.ID = r.u32()
		for r.more() {
			port, modelled := r.bucket()
			g.Ports = append(g.Ports, port)
			g.Other = g.Other || !modelled
		}
		return g
	})
}

// bucket returns the port that a bucket watches, and whether the bucket is as AddGroup writes it.
func (r *reader) bucket() (port uint32, modelled bool) {
	size := int(r.u16())
	bucket := reader{b: r.take(size - 2)} // the size includes its own field
	weight := bucket.u16()
	port = bucket.u32()
	bucket.skip(8) // watched group, padding
	var in Instructions
	in.readActions(bucket.b)
	return port, weight == bucketWeight && in == Instructions{Output: port}
}
