package openflow

import (
	"bytes"
	"net"
	"net/netip"
)

// Match is a set of packets. A zero field matches all. Matches that a switch
// holds to be the same compare equal, so a prefix of length 0 must be left zero.
type Match struct {
	InPort                      uint32
	Metadata                    Metadata
	EthSource, EthDestination   [6]byte
	Unicast                     bool // the Ethernet destination is one station; EthDestination must be zero
	EthType                     uint16
	DSCP, Protocol, ICMPv6Type  Byte
	Source, Destination         netip.Prefix
	Target                      netip.Prefix // the address that ARP or a neighbor solicitation asks for
	SourcePort, DestinationPort MaskedPort   // of the Protocol, which must have ports
	Other                       string       // the fields that are not modelled, encoded
}

// Metadata is some bits of the word that a packet carries from one table to the next. Value has none outside Mask.
type Metadata struct{ Value, Mask uint64 }

// AllBits is the Mask of the whole word.
const AllBits = 1<<64 - 1

// multicastBit is the bit of an Ethernet address that is set for a group of stations.
var multicastBit = [6]byte{1}

// Byte is an optional header field.
type Byte struct {
	Value uint8
	IsSet bool
}

// MaskedPort is the ports that equal Value in the bits of Mask.
type MaskedPort struct{ Value, Mask uint16 }

// ExactPort returns the MaskedPort of one port, which is all that OpenFlow 1.3 itself can match.
func ExactPort(port uint16) MaskedPort { return MaskedPort{Value: port, Mask: 0xffff} }

// Ethernet types.
const (
	EthIPv4 = 0x0800
	EthARP  = 0x0806
	EthIPv6 = 0x86dd
)

// OXM field numbers. A destination port's number is that of the source port plus one.
const (
	classBasic = 0x8000

	fieldInPort          = 0
	fieldMetadata        = 2
	fieldEthDestination  = 3
	fieldEthSource       = 4
	fieldEthType         = 5
	fieldDSCP            = 8
	fieldProtocol        = 10
	fieldIPv4Source      = 11
	fieldIPv4Destination = 12
	fieldTCPSource       = 13
	fieldUDPSource       = 15
	fieldSCTPSource      = 17
	fieldARPTarget       = 23
	fieldIPv6Source      = 26
	fieldIPv6Destination = 27
	fieldICMPv6Type      = 29
	fieldNDTarget        = 31
)

// hasMask is the bit, below the field's number, that says that a mask follows the value.
const hasMask = 1

const protocolTCP, protocolUDP, protocolSCTP = 6, 17, 132

// sourcePortFields has the field of the source port for each IP protocol with ports.
var sourcePortFields = map[uint8]uint8{protocolTCP: fieldTCPSource, protocolUDP: fieldUDPSource, protocolSCTP: fieldSCTPSource}

func (w writer) field(number uint8, value, mask []byte) writer {
	tag := number << 1
	if len(mask) > 0 {
		tag |= hasMask
	}
	w = w.u16(classBasic).u8(tag).u8(uint8(len(value) + len(mask)))
	w = append(w, value...)
	return append(w, mask...)
}

func (w writer) byteField(number uint8, b Byte) writer {
	if !b.IsSet {
		return w
	}
	return w.field(number, []byte{b.Value}, nil)
}

func (w writer) prefixField(ipv4, ipv6 uint8, p netip.Prefix) writer {
	if !p.IsValid() {
		return w
	}
	number, mask := ipv6, net.CIDRMask(p.Bits(), p.Addr().BitLen())
	if p.Addr().Is4() {
		number = ipv4
	}
	if p.IsSingleIP() {
		mask = nil
	}
	return w.field(number, p.Addr().AsSlice(), mask)
}

func (w writer) portField(number uint8, p MaskedPort) writer {
	switch p.Mask {
	case 0:
		return w
	case 0xffff:
		return w.field(number, writer{}.u16(p.Value), nil)
	}
	return w.field(number, writer{}.u16(p.Value), writer{}.u16(p.Mask))
}

func (w writer) metadataField(m Metadata) writer {
	switch m.Mask {
	case 0:
		return w
	case AllBits:
		return w.field(fieldMetadata, writer{}.u64(m.Value), nil)
	}
	return w.field(fieldMetadata, writer{}.u64(m.Value), writer{}.u64(m.Mask))
}

// match appends a match. OpenFlow wants each field after its prerequisites, such as a port after its protocol.
func (w writer) match(m *Match) writer {
	const typeOXM = 1
	f := w.u16(typeOXM).u16(0) // the length is filled in at the end
	if m.InPort != 0 {
		f = f.field(fieldInPort, writer{}.u32(m.InPort), nil)
	}
	f = f.metadataField(m.Metadata)
	if m.EthDestination != [6]byte{} {
		f = f.field(fieldEthDestination, m.EthDestination[:], nil)
	}
	if m.Unicast {
		f = f.field(fieldEthDestination, make([]byte, len(multicastBit)), multicastBit[:])
	}
	if m.EthSource != [6]byte{} {
		f = f.field(fieldEthSource, m.EthSource[:], nil)
	}
	if m.EthType != 0 {
		f = f.field(fieldEthType, writer{}.u16(m.EthType), nil)
	}
	f = f.byteField(fieldDSCP, m.DSCP)
	f = f.byteField(fieldProtocol, m.Protocol)
	f = f.prefixField(fieldIPv4Source, fieldIPv6Source, m.Source)
	f = f.prefixField(fieldIPv4Destination, fieldIPv6Destination, m.Destination)
	sourcePort := sourcePortFields[m.Protocol.Value]
	f = f.portField(sourcePort, m.SourcePort)
	f = f.portField(sourcePort+1, m.DestinationPort)
	f = f.byteField(fieldICMPv6Type, m.ICMPv6Type)
	f = f.prefixField(fieldARPTarget, fieldNDTarget, m.Target)
	f = append(f, m.Other...)
	size := len(f) - len(w)
	be.PutUint16(f[len(w)+2:], uint16(size))
	return f.pad(padding(size))
}

func (r *reader) match() (m Match) {
	r.skip(2) // type
	size := int(r.u16())
	fields := reader{b: r.take(size - tlvHeaderSize)}
	r.skip(padding(size))
	for fields.more() {
		rest := fields.b
		class, tag, length := fields.u16(), fields.u8(), int(fields.u8())
		value := fields.take(length)
		if fields.err != nil {
			r.err = fields.err
			break
		}
		var mask []byte
		if tag&hasMask != 0 {
			value, mask = value[:len(value)/2], value[len(value)/2:]
		}
		modelled := false
		if class == classBasic {
			modelled = m.set(tag>>1, value, mask)
		}
		if !modelled {
			encoded := rest[:len(rest)-len(fields.b)]
			m.Other += string(encoded)
		}
	}
	return m
}

// set stores a field in m, and reports whether m can hold it.
func (m *Match) set(number uint8, value, mask []byte) bool {
	exact := func(size int) bool { return len(value) == size && mask == nil }
	sourcePort, hasPorts := sourcePortFields[m.Protocol.Value]
	switch {
	case number == fieldInPort && exact(4):
		m.InPort = be.Uint32(value)
	case number == fieldMetadata && exact(8):
		m.Metadata = Metadata{be.Uint64(value), AllBits}
	case number == fieldMetadata && len(value) == 8 && len(mask) == 8:
		m.Metadata = Metadata{be.Uint64(value) & be.Uint64(mask), be.Uint64(mask)}
	case number == fieldEthDestination && exact(6):
		m.EthDestination = [6]byte(value)
	case number == fieldEthDestination && len(value) == 6 && bytes.Equal(mask, multicastBit[:]) && value[0]&1 == 0:
		m.Unicast = true
	case number == fieldEthSource && exact(6):
		m.EthSource = [6]byte(value)
	case number == fieldARPTarget || number == fieldNDTarget:
		return setPrefix(&m.Target, value, mask)
	case number == fieldEthType && exact(2):
		m.EthType = be.Uint16(value)
	case number == fieldDSCP && exact(1):
		m.DSCP = Byte{value[0], true}
	case number == fieldProtocol && exact(1) && !m.Protocol.IsSet:
		m.Protocol = Byte{value[0], true}
	case number == fieldICMPv6Type && exact(1):
		m.ICMPv6Type = Byte{value[0], true}
	case number == fieldIPv4Source || number == fieldIPv6Source:
		return setPrefix(&m.Source, value, mask)
	case number == fieldIPv4Destination || number == fieldIPv6Destination:
		return setPrefix(&m.Destination, value, mask)
	case hasPorts && number == sourcePort:
		return setPort(&m.SourcePort, value, mask)
	case hasPorts && number == sourcePort+1:
		return setPort(&m.DestinationPort, value, mask)
	default:
		return false
	}
	return true
}

// setPrefix reports false for a mask that is no prefix. It leaves p zero for a prefix of length 0.
func setPrefix(p *netip.Prefix, value, mask []byte) bool {
	addr, ok := netip.AddrFromSlice(value)
	ones, bits := addr.BitLen(), addr.BitLen()
	if mask != nil {
		ones, bits = net.IPMask(mask).Size()
	}
	ok = ok && bits == addr.BitLen()
	if ok && ones > 0 {
		*p = netip.PrefixFrom(addr, ones)
	}
	return ok
}

func setPort(p *MaskedPort, value, mask []byte) bool {
	if mask == nil {
		mask = []byte{0xff, 0xff}
	}
	if len(value) != 2 || len(mask) != 2 {
		return false
	}
	*p = MaskedPort{be.Uint16(value) & be.Uint16(mask), be.Uint16(mask)}
	return true
}
