package packettest

import (
	"encoding/binary"
	"slices"

	"pgregory.net/rapid"
)

// Dress is what may stand between the start of a frame and its ports.
type Dress struct {
	VLANTags   int
	Options    int // words of IPv4 options, or IPv6 extension headers
	Fragmented bool
}

// Dresses draws a Dress.
var Dresses = rapid.Custom(func(t *rapid.T) Dress {
	return Dress{rapid.IntRange(0, 2).Draw(t, "tags"), rapid.IntRange(0, 4).Draw(t, "options"), rapid.Bool().Draw(t, "fragmented")}
})

var be = binary.BigEndian

// Frames returns the packet as one Ethernet frame, or as two fragments.
func (p Packet) Frames(d Dress) [][]byte {
	transport := append(be.AppendUint16(be.AppendUint16(nil, p.SourcePort), p.DestinationPort), make([]byte, 28)...)
	if p.IsACK {
		const headerWords, ackFlag = 8, 0x10
		transport[12] = headerWords << 4
		transport[13] = ackFlag
	}
	if !d.Fragmented {
		return [][]byte{p.frame(d, 0, false, transport)}
	}
	return [][]byte{p.frame(d, 0, true, transport), p.frame(d, 4, false, slices.Repeat([]byte{0x55}, 32))}
}

func (p Packet) frame(d Dress, offset uint16, more bool, payload []byte) []byte {
	frame := append(make([]byte, 12), slices.Repeat([]byte{0x81, 0, 0, 5}, d.VLANTags)...)
	addresses := append(p.Source.AsSlice(), p.Destination.AsSlice()...)
	var moreBit uint16
	if more {
		moreBit = 1
	}
	if p.Source.Is4() {
		header := be.AppendUint16([]byte{0x45 + byte(d.Options), p.DSCP << 2}, uint16(20+4*d.Options+len(payload)))
		header = append(be.AppendUint16(append(header, 0, 7), moreBit<<13|offset), 64, p.Protocol, 0, 0)
		header = slices.Concat(header, addresses, slices.Repeat([]byte{1}, 4*d.Options))
		be.PutUint16(header[10:], ^Checksum(header))
		return slices.Concat(frame, []byte{0x08, 0}, header, payload)
	}
	next := p.Protocol
	if d.Fragmented {
		payload, next = slices.Concat(be.AppendUint16([]byte{next, 0}, offset<<3|moreBit), []byte{0, 0, 0, 7}, payload), 44
	}
	for _, e := range []struct{ kind, length, size byte }{{60, 1, 16}, {51, 4, 24}, {43, 0, 8}, {0, 0, 8}}[:d.Options] {
		payload, next = slices.Concat([]byte{next, e.length}, make([]byte, e.size-2), payload), e.kind
	}
	header := append(be.AppendUint16(be.AppendUint32(nil, 6<<28|uint32(p.DSCP)<<22), uint16(len(payload))), next, 64)
	return slices.Concat(frame, []byte{0x86, 0xdd}, header, addresses, payload)
}

// Checksum returns the ones' complement sum of a header, which is 0xffff if it is intact.
func Checksum(header []byte) uint16 {
	var sum uint32
	for word := range slices.Chunk(header, 2) {
		sum += uint32(be.Uint16(word))
		sum = sum&0xffff + sum>>16
	}
	return uint16(sum)
}
