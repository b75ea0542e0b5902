// Package feedback encodes and authenticates what a receiver's agent tells a sender's.
//
// A message is one UDP datagram about one sampled packet. Any tenant can send datagrams, and could
// so throttle or free another's traffic. So each message has a MAC under the site's key, and a
// stamp by which a Guard refuses a replay. The package does no I/O.
package feedback

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"hash/fnv"
	"net/netip"

	"github.com/parley-sdn/parley/internal/loop/packet"
	"github.com/parley-sdn/parley/units"
)

// ID stands for the name of a host or the path of a service.
type ID uint64

// IDOf returns the ID of a name.
func IDOf(name string) ID {
	hash := fnv.New64a()
	hash.Write([]byte(name))
	return ID(hash.Sum64())
}

// Two kinds of message only show that an agent is there. They have these in place of a service, and no rate.
var (
	// Greeting goes to the sender of a packet.
	Greeting = IDOf("/greeting")
	// Answer goes back, and is about the same packet reversed.
	Answer = IDOf("/answer")
)

// Message asks the sender of a packet to keep to a rate, times its weight.
type Message struct {
	Stamp             int64      // in ns of the site's clock; each of a receiver's is later than the last
	Rate              units.Rate // Unlimited frees the sender
	Receiver, Service ID         // the endpoint that the packet reached
	Packet            packet.Packet
	// Bits is the length of the receiver's prefix that holds the packet's destination.
	Bits uint8
	// IsForFlow means that the packet's headers do not tell its service at the receiver. The rate then holds for no other flow.
	IsForFlow bool
}

// layout is a message on the wire, in network byte order. A MAC follows it.
type layout struct {
	Magic                         [4]byte
	Stamp, Rate                   int64
	Receiver, Service             uint64
	Version, Bits, Protocol, DSCP uint8
	SourcePort, DestinationPort   uint16
	Source, Destination           [16]byte
}

// The datapath knows feedback by its magic and its size.
const (
	magic    = "PRL1"
	Size     = 92
	bodySize = Size - 16
)

// forFlowBit stands above the DSCP's six bits. An older agent takes the packet for one of a DSCP that no rule has.
const forFlowBit = 0x80

// Seal returns the message with its MAC.
func (m Message) Seal(key []byte) []byte {
	p := m.Packet
	l := layout{
		Magic: [4]byte([]byte(magic)), Stamp: m.Stamp, Rate: int64(m.Rate), Receiver: uint64(m.Receiver), Service: uint64(m.Service),
		Version: 6, Bits: m.Bits, Protocol: p.Protocol, DSCP: p.DSCP,
		SourcePort: p.SourcePort, DestinationPort: p.DestinationPort, Source: p.Source.As16(), Destination: p.Destination.As16(),
	}
	if p.Source.Is4() {
		l.Version = 4
	}
	if m.IsForFlow {
		l.DSCP |= forFlowBit
	}
	body, _ := binary.Append(make([]byte, 0, Size), binary.BigEndian, &l) // its size is fixed
	return append(body, mac(key, body)...)
}

// Open returns the message in data, if that was sealed with key and makes sense.
func Open(key, data []byte) (Message, bool) {
	isWellFormed := len(data) == Size && bytes.HasPrefix(data, []byte(magic))
	if len(key) == 0 || !isWellFormed || !hmac.Equal(data[bodySize:], mac(key, data[:bodySize])) {
		return Message{}, false
	}
	var l layout
	_, _ = binary.Decode(data, binary.BigEndian, &l)
	p := packet.Packet{
		Source: netip.AddrFrom16(l.Source), Destination: netip.AddrFrom16(l.Destination),
		Protocol: l.Protocol, DSCP: l.DSCP &^ forFlowBit, SourcePort: l.SourcePort, DestinationPort: l.DestinationPort,
	}
	if l.Version == 4 {
		p.Source, p.Destination = p.Source.Unmap(), p.Destination.Unmap()
	}
	m := Message{Stamp: l.Stamp, Rate: units.Rate(l.Rate), Receiver: ID(l.Receiver), Service: ID(l.Service), Packet: p, Bits: l.Bits}
	m.IsForFlow = l.DSCP&forFlowBit != 0
	return m, m.Rate >= 0 && m.Prefix().IsValid()
}

// Prefix returns the receiver's addresses for which the message holds.
func (m Message) Prefix() netip.Prefix {
	return netip.PrefixFrom(m.Packet.Destination, int(m.Bits)).Masked()
}

func mac(key, body []byte) []byte {
	hash := hmac.New(sha256.New, key)
	hash.Write(body)
	return hash.Sum(nil)[:Size-bodySize]
}
