// Package discovery makes the probes that find links and hosts, and a picture
// of the network from what comes back. It does no I/O.
package discovery

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"

	"github.com/parley-sdn/parley/internal/strict"
)

// mostAddresses bounds a scan.
const mostAddresses = 4096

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
		total += 1 << (32 - p.Bits())
		if total > mostAddresses {
			return nil, fmt.Errorf("scan: with %s there are more than %d addresses", p, mostAddresses)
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

const (
	ethARP, ethLLDP = 0x0806, 0x88cc
	chassisFormat   = "dpid:%016x"
)

var (
	be         = binary.BigEndian
	arpRequest = []byte{0, 1, 8, 0, 6, 4, 0, 1}
	arpReply   = []byte{0, 1, 8, 0, 6, 4, 0, 2}
)

func (p Prober) frame(to []byte, ethType uint16, payload ...[]byte) []byte {
	frame := slices.Concat(to, p[:], be.AppendUint16(nil, ethType), slices.Concat(payload...))
	return append(frame, make([]byte, max(0, 60-len(frame)))...)
}

// LLDP returns the frame that names a port to whatever is at its other end.
func (p Prober) LLDP(from Port) []byte {
	const chassis, port, ttl, end, local = 1, 2, 3, 0, "\x07"
	tlv := func(kind uint16, value string) []byte {
		return append(be.AppendUint16(nil, kind<<9|uint16(len(value))), value...)
	}
	return p.frame([]byte{1, 0x80, 0xc2, 0, 0, 0x0e}, ethLLDP,
		tlv(chassis, local+fmt.Sprintf(chassisFormat, from.DPID)), tlv(port, local+fmt.Sprint(from.Number)), tlv(ttl, "\x00\x0a"), tlv(end, ""))
}

// ARP returns a probe for an address. It has no sender address, so no host's cache learns from it.
func (p Prober) ARP(target netip.Addr) []byte {
	return p.frame(bytes.Repeat([]byte{0xff}, 6), ethARP, arpRequest, p[:], make([]byte, 4+6), target.AsSlice())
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
	if len(frame) < 42 {
		return s, false
	}
	switch ethType, payload := be.Uint16(frame[12:]), frame[14:]; {
	case ethType == ethARP && Prober(frame) == p && bytes.HasPrefix(payload, arpReply):
		s.Address = netip.AddrFrom4([4]byte(payload[14:]))
		return s, true
	case ethType == ethLLDP:
		const portAt = 3 + len("dpid:") + 16 + 3
		_, _ = fmt.Sscanf(string(payload[3:portAt-3]), chassisFormat, &s.From.DPID)
		_, _ = fmt.Sscanf(string(payload[portAt:]), "%d", &s.From.Number)
		return s, bytes.HasPrefix(frame, bytes.TrimRight(p.LLDP(s.From), "\x00"))
	}
	return s, false
}
