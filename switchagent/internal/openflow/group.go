package openflow

// Group is a select group: each flow of packets takes one of its ports that is up.
type Group struct {
	ID    uint32
	Ports []uint32
	Other bool // it is of another type, or has buckets that are not modelled; never encoded
}

const groupSelect = 1

// AddGroup adds a group.
func AddGroup(g Group) Message { return groupMod(0, g) }

// DeleteGroup deletes a group, and the flows that use it.
func DeleteGroup(id uint32) Message { return groupMod(2, Group{ID: id}) }

func groupMod(command uint16, g Group) Message {
	w := writer{}.u16(command).u8(groupSelect).pad(1).u32(g.ID)
	for _, port := range g.Ports {
		w = w.u16(16 + outputSize).u16(1).u32(port).u32(anything).pad(4).output(port)
	}
	return Message{Type: TypeGroupMod, Body: w}
}

// RequestGroups asks for all groups, for ParseGroups.
func RequestGroups() Message { return multipart(multipartGroups, nil) }

// ParseGroups reads the entries of a group description reply.
func ParseGroups(entries []byte) ([]Group, error) {
	return parseList(entries, 0, func(r *reader) (g Group) {
		r.u16()
		g.Other = r.u8() != groupSelect
		r.u8()
		for g.ID = r.u32(); r.more(); {
			bucket := reader{b: r.take(int(r.u16()) - 2)}
			weight, watched := bucket.u16(), bucket.u32()
			bucket.take(8)
			var in Instructions
			in.readActions(bucket.b)
			g.Ports, g.Other = append(g.Ports, watched), g.Other || weight != 1 || in != Instructions{Output: watched}
		}
		return g
	})
}
