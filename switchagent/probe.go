package switchagent

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/parley-sdn/parley/internal/discovery"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/units"
)

const (
	probeCookie = 0x70726f6265 // spells "probe"
	// listenFor is how long answers may take.
	listenFor     = time.Second
	mostSightings = 1 << 20
)

// Probe sends LLDP and ARP probes from every connected switch, whether it has a
// plan or not. It returns the speeds of their ports, and what answered. Its flows
// catch only its own packets, and are gone afterwards.
func (f *Fleet) Probe(ctx context.Context, scan []netip.Prefix) (speeds map[uint64]map[uint32]units.Rate, sightings []discovery.Sighting, err error) {
	f.probing.Lock()
	defer f.probing.Unlock()
	f.mu.Lock()
	sessions := slices.Collect(maps.Values(f.sessions))
	f.mu.Unlock()

	var prober discovery.Prober
	rand.Read(prober[:])
	prober[0] = 2 // local, and not multicast
	var catch, release []openflow.Message
	for _, m := range []openflow.Match{{EthSource: prober}, {EthDestination: prober}} {
		key := openflow.FlowKey{Priority: 0xffff, Match: m}
		catch = append(catch, openflow.AddFlow(openflow.Flow{FlowKey: key, Cookie: probeCookie, HardTimeout: 120, Instructions: openflow.Instructions{Output: openflow.PortController}}))
		release = append(release, openflow.DeleteFlow(key, probeCookie))
	}

	var mu sync.Mutex // guards the results
	var seen []discovery.Sighting
	speeds = map[uint64]map[uint32]units.Rate{}
	err = everywhere(sessions, func(s *session) error {
		s.packets.Store(new(func(m openflow.Message) {
			port, frame, _ := openflow.ParsePacketIn(m.Body)
			mu.Lock()
			defer mu.Unlock()
			if sighting, ok := prober.Read(discovery.Port{DPID: s.DPID, Number: port}, frame); ok && port <= openflow.PortMax && len(seen) < mostSightings {
				seen = append(seen, sighting)
			}
		}))
		mu.Lock()
		speeds[s.DPID] = s.reading.Ports
		mu.Unlock()
		return s.Commit(slices.Clone(catch))
	})
	for round := 0; round < 2 && err == nil && ctx.Err() == nil; round++ { // a probe may be lost
		err = everywhere(sessions, func(s *session) error { return s.probe(prober, scan) })
		time.Sleep(listenFor / 2)
	}
	err = errors.Join(err, ctx.Err(), everywhere(sessions, func(s *session) error {
		s.packets.Store(nil)
		return s.Commit(slices.Clone(release))
	}))
	mu.Lock()
	defer mu.Unlock()
	return speeds, slices.Clone(seen), err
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
