// Package traffic sends test traffic between the hosts of a lab, and counts it
// at the receiver, in bytes of Ethernet frames.
//
// A [Probe] is bulk TCP or a UDP flood, and [Watch] measures its rate. [RPCs]
// sends messages at random times, and measures how long each takes. Both run in
// the calling process, with their sockets in the hosts' namespaces.
//
// The kernel counts a probe's datagrams and TCP payload, and frames are worked out
// from those. The count assumes full frames, an MTU of 1500 and TCP timestamps.
package traffic

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/parley-sdn/parley/units"
)

// Flow is traffic from one host to a port of another. It sets TCP or UDP.
type Flow struct {
	From, To string
	Port     uint16
	IPv6     bool
	TCP      int // the number of connections, each of which sends as fast as it can
	// Congestion names the algorithm of the connections, like "cubic". By default, the host picks.
	Congestion string
	UDP        units.Rate // full frames at this rate, whatever becomes of them
}

// Network is the hosts between which traffic is sent. A lab is one.
type Network interface {
	// Do calls f where the sockets that it opens belong to a host.
	Do(host string, f func() error) error
	Addresses(host string) []netip.Addr
}

// An onHost calls a function in one host's namespace, so that the sockets that it opens belong to that host.
type onHost func(func() error) error

func on(l Network, name string) onHost { return func(f func() error) error { return l.Do(name, f) } }

// Probe is both ends of a Flow.
type Probe struct {
	Flow
	network Network
	sink    *sink
	sender  *sender // nil while it is idle
}

func (f Flow) address(l Network) (netip.AddrPort, error) {
	for _, a := range l.Addresses(f.To) {
		if a.Is6() == f.IPv6 {
			return netip.AddrPortFrom(a, f.Port), nil
		}
	}
	return netip.AddrPort{}, fmt.Errorf("%s has no address for %+v", f.To, f)
}

// Open starts the receiver of a flow.
func Open(l Network, f Flow) (*Probe, error) {
	address, err := f.address(l)
	if err != nil {
		return nil, err
	}
	s, err := listen(on(l, f.To), address)
	return &Probe{Flow: f, network: l, sink: s}, err
}

// Send starts or stops the sender. Stopping fails if a connection had been reset.
func (p *Probe) Send(active bool) (err error) {
	switch {
	case active == (p.sender != nil): // it is in that state already
	case !active:
		err = p.sender.stop()
		p.sender = nil
	case p.TCP > 0:
		p.sender, err = stream(on(p.network, p.From), p.sink.address, p.TCP, p.Congestion)
	default:
		p.sender, err = flood(on(p.network, p.From), p.sink.address, p.UDP)
	}
	return err
}

// Close stops both ends.
func (p *Probe) Close() {
	_ = p.Send(false)
	p.sink.close()
}

// Received returns all that has arrived.
func (p *Probe) Received() units.Size { return p.sink.received() }

// Watch returns a function that gives each probe's rate since it was last called, or since now.
func Watch(probes ...*Probe) func() []units.Rate {
	var since time.Time
	before := make([]units.Size, len(probes))
	lap := func() []units.Rate {
		now := time.Now()
		rates := make([]units.Rate, len(probes))
		for i, p := range probes {
			received := p.Received()
			rates[i] = (received - before[i]).Per(now.Sub(since))
			before[i] = received
		}
		since = now
		return rates
	}
	lap()
	return lap
}
