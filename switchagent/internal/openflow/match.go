package openflow

import (
	"net"
	"net/netip"
)

// Match is a set of packets. A zero field matches all. Matches that a switch
// holds to be the same compare equal, so a prefix of length 0 must be left zero.
type Match struct {
	InPort                      uint32
	EthSource, EthDestination   [6]byte
	EthType                     uint16
	DSCP, Protocol, ICMPv6Type  Byte
	Source, Destination         netip.Prefix
	Target                      netip.Prefix // the address that ARP or a neighbor solicitation asks for
	SourcePort, DestinationPort MaskedPort   // of the Protocol, which must have ports
	Other                       string       // the fields that are not modelled, encoded
}

// Byte is an optional header field.
type Byte struct {
	Value uint8
	IsSet bool
}

// MaskedPort is the ports that equal Value in the bits of Mask.
type MaskedPort struct{ Value, Mask uint16 }

// Ethernet types.
const (
	EthIPv4 = 0x0800
	EthARP  = 0x0806
	EthIPv6 = 0x86dd
)

// OXM field numbers. Of addresses and ports, each destination follows its source.
const (
	classBasic = 0x8000

	fieldInPort         = 0
	fieldEthDestination = 3
	fieldEthSource      = 4
	fieldEthType        = 5
	fieldDSCP           = 8
	fieldProtocol       = 10
	fieldIPv4Source     = 11
	fieldTCPSource      = 13
	fieldUDPSource      = 15
	fieldSCTPSource     = 17
	fieldARPTarget      = 23
	fieldIPv6Source     = 26
	fieldICMPv6Type     = 29
	fieldNDTarget       = 31
)

var portFields = map[uint8]uint8{6: fieldTCPSource, 17: fieldUDPSource, 132: fieldSCTPSource}

func (w writer) field(number uint8, value, mask []byte) writer {
	w = w.u16(classBasic).u8(number<<1 | uint8(min(len(mask), 1))).u8(uint8(len(value) + len(mask)))
	return append(append(w, value...), mask...)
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

// match puts each field after those that it presupposes.
func (w writer) match(m *Match) writer {
	const typeOXM = 1
	f := w.u16(typeOXM).u16(0)
	if m.InPort != 0 {
		f = f.field(fieldInPort, writer{}.u32(m.InPort), nil)
	}
	if m.EthDestination != [6]byte{} {
		f = f.field(fieldEthDestination, m.EthDestination[:], nil)
	}
	if m.EthSource != [6]byte{} {
		f = f.field(fieldEthSource, m.EthSource[:], nil)
	}
	if m.EthType != 0 {
		f = f.field(fieldEthType, writer{}.u16(m.EthType), nil)
	}
	ports := portFields[m.Protocol.Value]
	f = f.byteField(fieldDSCP, m.DSCP).byteField(fieldProtocol, m.Protocol).
		prefixField(fieldIPv4Source, fieldIPv6Source, m.Source).prefixField(fieldIPv4Source+1, fieldIPv6Source+1, m.Destination).
		portField(ports, m.SourcePort).portField(ports+1, m.DestinationPort).
		byteField(fieldICMPv6Type, m.ICMPv6Type).prefixField(fieldARPTarget, fieldNDTarget, m.Target)
	f = append(f, m.Other...)
	size := len(f) - len(w)
	be.PutUint16(f[len(w)+2:], uint16(size))
	return f.pad(padding(size))
}

func (r *reader) match() (m Match) {
	r.u16()
	size := int(r.u16())
	fields := reader{b: r.take(size - 4)}
	r.take(padding(size))
	for fields.more() {
		whole := fields.b
		class, number := fields.u16(), fields.u8()
		value, mask := fields.take(int(fields.u8())), []byte(nil)
		if fields.err != nil {
			r.err = fields.err
			break
		}
		if number&1 != 0 {
			value, mask = value[:len(value)/2], value[len(value)/2:]
		}
		if class != classBasic || !m.set(number>>1, value, mask) {
			m.Other += string(whole[:len(whole)-len(fields.b)])
		}
	}
	return m
}

// set reports whether m can hold the field.
func (m *Match) set(number uint8, value, mask []byte) bool {
	exact := func(size int) bool { return len(value) == size && mask == nil }
	ports, hasPorts := portFields[m.Protocol.Value]
	switch {
	case number == fieldInPort && exact(4):
		m.InPort = be.Uint32(value)
	case number == fieldEthDestination && exact(6):
		m.EthDestination = [6]byte(value)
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
	case number == fieldIPv4Source+1 || number == fieldIPv6Source+1:
		return setPrefix(&m.Destination, value, mask)
	case hasPorts && number == ports:
		return setPort(&m.SourcePort, value, mask)
	case hasPorts && number == ports+1:
		return setPort(&m.DestinationPort, value, mask)
	default:
		return false
	}
	return true
}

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
