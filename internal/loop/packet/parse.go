package packet

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/parley-sdn/parley/internal/loop/workload"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
)

// Flow is a packet as somebody describes it, with what they know of its two ends.
type Flow struct {
	Packet
	// Ends holds the sender and the receiver, by policy.Direction.
	Ends [2]End
}

// End is a sender or a receiver.
type End struct {
	Host  *topology.Host      // nil if it is on none
	Owner workload.Conditions // what is known to hold of its socket
	// IsGuest means that its Host does not have its address, which is thus behind that host's NAT or in its tunnel.
	IsGuest bool
}

// Parse reads text like "tcp 10.0.1.1:40000 > h21:5201 dscp ef ack unit backup to user 70". A host's name
// stands for its first address of the other end's family. Ports, the arrow and all after the destination may be left out.
//
// "host NAME" and the keys of a workload describe the sender, or after "to" the receiver. If neither "from"
// nor "to" comes before them, and only the receiver is on a host, they describe the receiver.
func Parse(text string, t *topology.Topology) (f Flow, err error) {
	words := split(text)
	if len(words) < 3 {
		return f, fmt.Errorf("%q is not a packet; write one like \"tcp 10.0.1.1:40000 > 10.0.2.1:5201 dscp ef unit backup.service\"", text)
	}
	f.Packet, err = parseHeaders(words[0], words[1], words[2], t)
	if err != nil {
		return f, err
	}
	f.Ends[policy.TX].Host = hostWith(t, f.Source)
	f.Ends[policy.RX].Host = hostWith(t, f.Destination)
	if err := f.parseDetails(words[3:], t); err != nil {
		return f, fmt.Errorf("%q is not a packet: %w", text, err)
	}
	// On the wire, which decides this, a guest has the address of its host.
	site := t.Prefixes()
	f.IsFromOutside = f.Ends[policy.TX].Host == nil && !contain(site, f.Source)
	f.IsToOutside = f.Ends[policy.RX].Host == nil && !contain(site, f.Destination)
	return f, nil
}

// split cuts text into words. An arrow counts as a space, and so does an equals sign, except in a label.
func split(text string) (words []string) {
	for word := range strings.FieldsSeq(strings.NewReplacer("->", " ", ">", " ").Replace(text)) {
		for word != "" {
			isLabel := len(words) > 0 && keyOf(words[len(words)-1]) == string(workload.ContainerLabel)
			first, rest, _ := strings.Cut(word, "=")
			if isLabel && first != "" {
				first, rest = word, ""
			}
			if first != "" {
				words = append(words, first)
			}
			word = rest
		}
	}
	return words
}

// keyOf accepts a key as a rule has it, with a colon.
func keyOf(word string) string { return strings.ToLower(strings.TrimSuffix(word, ":")) }

func parseHeaders(protocol, source, destination string, t *topology.Topology) (p Packet, err error) {
	var errs [3]error
	var sources, destinations []netip.Addr
	p.Protocol, errs[0] = strict.Protocol(protocol)
	sources, p.SourcePort, errs[1] = parseEnd(source, t)
	destinations, p.DestinationPort, errs[2] = parseEnd(destination, t)
	if err := errors.Join(errs[:]...); err != nil {
		return p, err
	}
	for _, from := range sources {
		i := slices.IndexFunc(destinations, func(to netip.Addr) bool { return from.Is4() == to.Is4() })
		if i < 0 {
			continue
		}
		p.Source = from
		p.Destination = destinations[i]
		return p, nil
	}
	return p, fmt.Errorf("%s and %s have no addresses of the same family", source, destination)
}

// parseDetails reads the words after the destination.
func (f *Flow) parseDetails(words []string, t *topology.Topology) error {
	keys := []string{"ack", "dscp", "from", "to", "host"}
	for _, kind := range workload.Kinds {
		keys = append(keys, string(kind))
	}
	sender, receiver := &f.Ends[policy.TX], &f.Ends[policy.RX]
	end := sender
	namesHost := slices.ContainsFunc(words, func(word string) bool { return keyOf(word) == "host" })
	if sender.Host == nil && receiver.Host != nil && !namesHost {
		end = receiver
	}
	for i := 0; i < len(words); i++ {
		const tcp = 6
		var err error
		switch key := keyOf(words[i]); {
		case !slices.Contains(keys, key):
			err = fmt.Errorf("unknown word %q%s", words[i], strict.Suggest(key, keys))
		case key == "ack" && f.Protocol != tcp:
			err = errors.New("only tcp has ACKs")
		case key == "ack":
			f.IsACK = true
		case i+1 == len(words):
			err = fmt.Errorf("something must follow %q", key)
		case key == "from":
			end = sender
		case key == "to":
			end = receiver
		case key == "dscp":
			i++
			f.DSCP, err = strict.DSCP(words[i])
		case key == "host":
			i++
			err = end.placeOn(words[i], t)
		default:
			i++
			err = end.addOwner(workload.Kind(key), words[i])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (e *End) placeOn(name string, t *topology.Topology) error {
	h := t.Host(name)
	if h == nil {
		return fmt.Errorf("there is no host %q%s", name, strict.Suggest(name, t.HostNames()))
	}
	e.IsGuest = e.IsGuest || h != e.Host
	e.Host = h
	return nil
}

func (e *End) addOwner(kind workload.Kind, text string) error {
	c, err := kind.Parse(text)
	if err != nil {
		return fmt.Errorf("%s: %w", kind, err)
	}
	both, isPossible := e.Owner.And(workload.Of(c))
	if !isPossible || e.Owner.RulesOut(workload.Of(c)) {
		return fmt.Errorf("no socket has both %v and %v; put \"to\" before what describes the receiver", e.Owner, c)
	}
	e.Owner = both
	return nil
}

func hostWith(t *topology.Topology, a netip.Addr) *topology.Host {
	for _, r := range t.Racks {
		for _, h := range r.Hosts {
			if contain(h.Addresses, a) {
				return h
			}
		}
	}
	return nil
}

func contain(prefixes []netip.Prefix, a netip.Addr) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(a) })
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
