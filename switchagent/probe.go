package switchagent

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"

	"github.com/parley-sdn/parley/internal/loop/discovery"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/units"
)

const (
	probeCookie   = 0x70726f6265 // spells "probe"
	mostSightings = 1 << 16      // at one switch
)

// A listener gathers the answers to one discovery at one switch.
type listener struct {
	prober discovery.Prober
	mu     sync.Mutex
	seen   []discovery.Sighting
}

// Probe takes a step of a discovery on the switches that have a plan, and on the others that stray picks.
// Its flows catch only its own packets, and are gone after the last step, which returns the findings.
func (f *Fleet) Probe(step discovery.Step, prober discovery.Prober, scan []netip.Prefix, stray func(dpid uint64) bool) (discovery.Findings, error) {
	var sessions []*session
	f.mu.Lock()
	for dpid, s := range f.sessions {
		if f.plans[dpid] != nil || stray(dpid) {
			sessions = append(sessions, s)
		}
	}
	f.mu.Unlock()

	var mu sync.Mutex
	found := discovery.Findings{Speeds: map[uint64]map[uint32]units.Rate{}}
	err := everywhere(sessions, func(s *session) error {
		switch step {
		case discovery.Listen:
			return s.listen(prober)
		case discovery.Send:
			return s.probe(prober, scan)
		}
		seen, err := s.stopListening(prober)
		mu.Lock()
		defer mu.Unlock()
		found.Speeds[s.DPID], found.Sightings = s.reading.Ports, append(found.Sightings, seen...)
		return err
	})
	return found, err
}

func catchers(prober discovery.Prober) [2]openflow.FlowKey {
	return [2]openflow.FlowKey{{Priority: 0xffff, Match: openflow.Match{EthSource: prober}}, {Priority: 0xffff, Match: openflow.Match{EthDestination: prober}}}
}

func (s *session) listen(prober discovery.Prober) error {
	if s.plan.Load() == nil { // it may have been made a slave while it was in the topology
		if _, err := s.Request(openflow.RequestRole(openflow.Equal, 0)); err != nil && !isRefusal(err) {
			return err
		}
	}
	s.listener.Store(&listener{prober: prober})
	var flows []openflow.Message
	for _, key := range catchers(prober) {
		flows = append(flows, openflow.AddFlow(openflow.Flow{FlowKey: key, Cookie: probeCookie, HardTimeout: 120, Instructions: openflow.Instructions{Output: openflow.PortController}}))
	}
	return s.Commit(flows)
}

func (l *listener) take(dpid uint64, m openflow.Message) {
	port, frame, _ := openflow.ParsePacketIn(m.Body)
	l.mu.Lock()
	defer l.mu.Unlock()
	if sighting, ok := l.prober.Read(discovery.Port{DPID: dpid, Number: port}, frame); ok && port <= openflow.PortMax && len(l.seen) < mostSightings {
		l.seen = append(l.seen, sighting)
	}
}

func (s *session) stopListening(prober discovery.Prober) ([]discovery.Sighting, error) {
	keys := catchers(prober)
	err := s.Commit([]openflow.Message{openflow.DeleteFlow(keys[0], probeCookie), openflow.DeleteFlow(keys[1], probeCookie)})
	l := s.listener.Load()
	if l == nil || l.prober != prober {
		return nil, cmp.Or(err, errors.New("it has reconnected, or another discovery is running; try again"))
	}
	s.listener.Store(nil)
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.seen), err
}

func (s *session) probe(prober discovery.Prober, scan []netip.Prefix) error {
	var packets []openflow.Message
	for port, speed := range s.reading.Ports {
		if port <= openflow.PortMax && speed > 0 {
			packets = append(packets, openflow.PacketOut(port, prober.LLDP(discovery.Port{DPID: s.DPID, Number: port})))
		}
	}
	for _, prefix := range scan {
		for a := prefix.Addr(); prefix.Contains(a); a = a.Next() {
			packets = append(packets, openflow.PacketOut(openflow.PortAll, prober.ARP(a)))
		}
	}
	// The neighbors pass each one up, and drop what comes too fast.
	for some := range slices.Chunk(packets, 16) {
		if err := s.Commit(some); err != nil {
			return err
		}
	}
	return nil
}

// everywhere runs an errand in each session's goroutine.
func everywhere(sessions []*session, errand func(*session) error) error {
	errs := make([]error, len(sessions))
	var running sync.WaitGroup
	for i, s := range sessions {
		running.Go(func() {
			result := make(chan error, 1)
			select {
			case s.errands <- func() { result <- errand(s) }:
			case <-s.Done():
				result <- s.Err()
			}
			if err := <-result; err != nil {
				errs[i] = fmt.Errorf("switch %#x: %w", s.DPID, err)
			}
		})
	}
	running.Wait()
	return errors.Join(errs...)
}
