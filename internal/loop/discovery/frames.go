// Package discovery makes the probes that find links and hosts, and a picture
// of the network from what comes back. It does no I/O.
//
// A Prober makes LLDP frames, which name the port that sends them, and ARP probes, which
// hosts answer. Read turns a frame that a switch has caught into a Sighting, and Assemble
// turns all sightings into switches, links and hosts.
//
// The picture has only what answered. It lacks links that are down, hosts that are silent
// or outside the scanned prefixes, and all IPv6 addresses.
package discovery

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"

	"github.com/parley-sdn/parley/internal/strict"
)

// maxAddresses bounds a scan, since every switch sends a probe for each address out of all its ports.
const maxAddresses = 4096

// ParseScan reads the prefixes in which to look for hosts.
func ParseScan(texts []string) (prefixes []netip.Prefix, err error) {
	total := int64(0)
	for _, text := range texts {
		p, err := strict.Prefix(text)
		if err != nil {
			return nil, fmt.Errorf("scan: %w", err)
		}
		if !p.Addr().Is4() {
			return nil, fmt.Errorf("scan: %s is not IPv4; add IPv6 addresses to the result by hand", p)
		}
		hostBits := p.Addr().BitLen() - p.Bits()
		total += 1 << hostBits
		if total > maxAddresses {
			return nil, fmt.Errorf("scan: with %s there are more than %d addresses", p, maxAddresses)
		}
		prefixes = append(prefixes, p)
	}
	return prefixes, nil
}

// Prober is the Ethernet address that sends the probes of one discovery.
type Prober [6]byte

// Port is a port of a switch.
type Port struct {
	DPID   uint64
	Number uint32
}

// Ethernet.
const (
	ethARP  = 0x0806
	ethLLDP = 0x88cc

	macSize       = 6
	ethTypeAt     = 2 * macSize
	ethHeaderSize = ethTypeAt + 2
	minFrameSize  = 60
)

// ARP for IPv4 over Ethernet.
const (
	ipv4Size    = 4
	arpSenderIP = 14 // where the sender's address is
	arpSize     = 28
)

// LLDP. Each TLV starts with 7 bits of type and 9 bits of length.
const (
	tlvEnd        = 0
	tlvChassis    = 1
	tlvPort       = 2
	tlvTTL        = 3
	tlvLengthBits = 9

	locallyAssigned = "\x07" // the subtype of both ids
	tenSeconds      = "\x00\x0a"

	chassisFormat = "dpid:%016x"
	chassisSize   = len("dpid:") + 16
	idHeaderSize  = 2 + len(locallyAssigned)
	chassisAt     = idHeaderSize
	portAt        = chassisAt + chassisSize + idHeaderSize
)

var (
	be = binary.BigEndian

	broadcast     = []byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
	lldpMulticast = []byte{0x01, 0x80, 0xc2, 0, 0, 0x0e}

	// An ARP packet starts with the types and sizes of its addresses, and its operation.
	arpRequest = []byte{0, 1, 8, 0, macSize, ipv4Size, 0, 1}
	arpReply   = []byte{0, 1, 8, 0, macSize, ipv4Size, 0, 2}
)

// frame returns an Ethernet frame from p, padded to the least size.
func (p Prober) frame(to []byte, ethType uint16, payload ...[]byte) []byte {
	frame := slices.Concat(to, p[:], be.AppendUint16(nil, ethType), slices.Concat(payload...))
	padding := make([]byte, max(0, minFrameSize-len(frame)))
	return append(frame, padding...)
}

// LLDP returns the frame that names a port to whatever is at its other end.
func (p Prober) LLDP(from Port) []byte {
	return p.frame(lldpMulticast, ethLLDP,
		tlv(tlvChassis, locallyAssigned+fmt.Sprintf(chassisFormat, from.DPID)),
		tlv(tlvPort, locallyAssigned+fmt.Sprint(from.Number)),
		tlv(tlvTTL, tenSeconds),
		tlv(tlvEnd, ""))
}

func tlv(kind uint16, value string) []byte {
	header := be.AppendUint16(nil, kind<<tlvLengthBits|uint16(len(value)))
	return append(header, value...)
}

// ARP returns a probe for an address. It has no sender address, so no host's cache learns from it.
func (p Prober) ARP(target netip.Addr) []byte {
	senderIP, targetMAC := make([]byte, ipv4Size), make([]byte, macSize)
	return p.frame(broadcast, ethARP, arpRequest, p[:], senderIP, targetMAC, target.AsSlice())
}

// Sighting is an answer to a probe. It sets From or Address.
type Sighting struct {
	At      Port
	From    Port       // the other end of a link
	Address netip.Addr // of a host
}

// Read reports whether a frame that arrived at a port answers a probe.
func (p Prober) Read(at Port, frame []byte) (s Sighting, ok bool) {
	s.At = at
	if len(frame) < ethHeaderSize+arpSize { // an LLDP probe is longer still
		return s, false
	}
	destination := Prober(frame[:macSize])
	ethType := be.Uint16(frame[ethTypeAt:])
	payload := frame[ethHeaderSize:]
	switch {
	case ethType == ethARP && destination == p && bytes.HasPrefix(payload, arpReply):
		s.Address = netip.AddrFrom4([ipv4Size]byte(payload[arpSenderIP:]))
		return s, true
	case ethType == ethLLDP:
		// The ids are read loosely. The frame counts only if it is, but for padding, the one that p makes for that port.
		_, _ = fmt.Sscanf(string(payload[chassisAt:chassisAt+chassisSize]), chassisFormat, &s.From.DPID)
		_, _ = fmt.Sscanf(string(payload[portAt:]), "%d", &s.From.Number)
		unpadded := bytes.TrimRight(p.LLDP(s.From), "\x00")
		return s, bytes.HasPrefix(frame, unpadded)
	}
	return s, false
}
