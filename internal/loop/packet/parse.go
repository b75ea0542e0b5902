package packet

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"

	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/topology"
)

// Parse reads text like "tcp 10.0.1.1:40000 > h21:5201 dscp ef ack". A host's name stands for its
// first address of the other end's family. Ports, the arrow, the DSCP and "ack" may be left out.
func Parse(text string, t *topology.Topology) (p Packet, err error) {
	words := strings.Fields(strings.NewReplacer("->", " ", ">", " ", "=", " ").Replace(text))
	if len(words) > 3 && strings.EqualFold(words[len(words)-1], "ack") {
		p.IsACK = true
		words = words[:len(words)-1]
	}
	if len(words) == 5 && strings.EqualFold(words[3], "dscp") {
		p.DSCP, err = strict.DSCP(words[4])
	} else if len(words) != 3 {
		return p, fmt.Errorf("%q is not a packet; write one like \"tcp 10.0.1.1:40000 > 10.0.2.1:5201 dscp ef\"", text)
	}
	var errs [3]error
	var sources, destinations []netip.Addr
	p.Protocol, errs[0] = strict.Protocol(words[0])
	sources, p.SourcePort, errs[1] = parseEnd(words[1], t)
	destinations, p.DestinationPort, errs[2] = parseEnd(words[2], t)
	if err := errors.Join(err, errs[0], errs[1], errs[2]); err != nil {
		return p, err
	}
	const tcp = 6
	if p.IsACK && p.Protocol != tcp {
		return p, fmt.Errorf("%q is not a packet: only tcp has ACKs", text)
	}
	for _, source := range sources {
		for _, destination := range destinations {
			if source.Is4() == destination.Is4() {
				p.Source = source
				p.Destination = destination
				return p, nil
			}
		}
	}
	return p, fmt.Errorf("%s and %s have no addresses of the same family", words[1], words[2])
}

func parseEnd(text string, t *topology.Topology) (addresses []netip.Addr, port uint16, err error) {
	if name, digits, splitErr := net.SplitHostPort(text); splitErr == nil {
		number, err := strict.Between(1, 65535)(digits)
		if err != nil {
			return nil, 0, fmt.Errorf("the port of %q: %w", text, err)
		}
		text = name
		port = uint16(number)
	}
	if a, err := netip.ParseAddr(text); err == nil {
		return []netip.Addr{a.Unmap().WithZone("")}, port, nil
	}
	h := t.Host(text)
	if h == nil {
		return nil, 0, fmt.Errorf("%q is neither an address nor a host%s", text, strict.Suggest(text, t.HostNames()))
	}
	for _, prefix := range h.Addresses {
		addresses = append(addresses, prefix.Addr())
	}
	return addresses, port, nil
}
