package switchagent

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/parley-sdn/parley/internal/loop/discovery"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
)

const (
	// findAttempts is how often FindHosts asks, since a probe may be lost.
	findAttempts = 2
	// findWait is the time that hosts get to answer each.
	findWait = 100 * time.Millisecond
)

// FindHosts has one switch ask for some IPv4 addresses by ARP, and returns the answers.
// Only one call may run for a switch at a time. It may run during a discovery that has another prober.
//
// Internal: only Parley's own packages may use this, and any release may change it.
func (f *Fleet) FindHosts(dpid uint64, prober discovery.Prober, addresses []netip.Addr) (sightings []discovery.Sighting, err error) {
	f.mu.Lock()
	found := f.sessions[dpid]
	f.mu.Unlock()
	if found == nil {
		return nil, errors.New("the switch is not connected")
	}
	run := func(task func(*session) error) error { return runInEach([]*session{found}, task) }
	err = run(func(s *session) error { return s.startCollecting(&s.hostFinder, prober) })
	for attempt := 0; attempt < findAttempts && err == nil; attempt++ {
		err = run(func(s *session) error { return s.askFor(prober, addresses) })
		time.Sleep(findWait)
	}
	stopErr := run(func(s *session) (err error) {
		sightings, err = s.stopCollecting(&s.hostFinder, prober)
		return err
	})
	return sightings, cmp.Or(err, stopErr)
}

// askFor sends an ARP probe for each address out of all ports.
func (s *session) askFor(prober discovery.Prober, addresses []netip.Addr) error {
	for batch := range slices.Chunk(addresses, probeBatch) {
		var packets []openflow.Message
		for _, a := range batch {
			packets = append(packets, openflow.PacketOut(openflow.PortAll, prober.ARP(a)))
		}
		if err := s.Commit(packets); err != nil {
			return err
		}
	}
	return nil
}
