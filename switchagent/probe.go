package switchagent

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/parley-sdn/parley/internal/loop/discovery"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/units"
)

const (
	// probeCookie marks the flows of a discovery. It spells "probe".
	probeCookie = 0x70726f6265
	// probePriority is the highest, so that no other flow takes a probe.
	probePriority = 0xffff
	// probeFlowSeconds removes those flows if the discovery never finishes.
	probeFlowSeconds = 120
	// probeBatch is how many probes go out before a barrier. Neighboring switches pass each one up, and drop what comes too fast.
	probeBatch = 16
	// maxSightings bounds the memory that the answers at one switch can take.
	maxSightings = 1 << 16
)

// Probe takes a step of a discovery on the switches that have a plan, and on the others that stray picks.
// Its flows catch only its own packets, and are gone after the last step, which returns the findings.
func (f *Fleet) Probe(step discovery.Step, prober discovery.Prober, scan []netip.Prefix, stray func(dpid uint64) bool) (discovery.Findings, error) {
	var mu sync.Mutex // guards found
	found := discovery.Findings{Speeds: map[uint64]map[uint32]units.Rate{}}
	err := runInEach(f.sessionsToProbe(stray), func(s *session) error {
		switch step {
		case discovery.Listen:
			return s.startCollecting(&s.collector, prober)
		case discovery.Send:
			return s.sendProbes(prober, scan)
		}
		sightings, err := s.stopCollecting(&s.collector, prober)
		mu.Lock()
		defer mu.Unlock()
		found.Speeds[s.DPID] = s.reading.Ports
		found.Sightings = append(found.Sightings, sightings...)
		return err
	})
	return found, err
}

func (f *Fleet) sessionsToProbe(withoutPlan func(dpid uint64) bool) (sessions []*session) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for dpid, s := range f.sessions {
		if f.plans[dpid] != nil || withoutPlan(dpid) {
			sessions = append(sessions, s)
		}
	}
	return sessions
}

// runInEach runs a task in each session's goroutine, and waits for all of them.
func runInEach(sessions []*session, task func(*session) error) error {
	errs := make([]error, len(sessions))
	var running sync.WaitGroup
	for i, s := range sessions {
		running.Go(func() {
			result := make(chan error, 1)
			select {
			case s.tasks <- func() { result <- task(s) }:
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

// probeFlows returns the keys of the flows that catch a prober's frames and the answers to them.
func probeFlows(prober discovery.Prober) [2]openflow.FlowKey {
	return [2]openflow.FlowKey{
		{Priority: probePriority, Match: openflow.Match{EthSource: prober}},
		{Priority: probePriority, Match: openflow.Match{EthDestination: prober}},
	}
}

// startCollecting makes the switch pass a prober's frames up, to a new collector in slot.
func (s *session) startCollecting(slot *atomic.Pointer[collector], prober discovery.Prober) error {
	if s.plan.Load() == nil {
		// The connection may have been made a slave while the switch was in the topology, and a slave cannot add flows.
		if _, err := s.Request(openflow.RequestRole(openflow.Equal, 0)); err != nil && !isRefusal(err) {
			return err
		}
	}
	slot.Store(&collector{prober: prober})
	var additions []openflow.Message
	for _, key := range probeFlows(prober) {
		additions = append(additions, catchFlow(key))
	}
	return s.Commit(additions)
}

// catchFlow adds a flow that passes frames up to the controller.
func catchFlow(key openflow.FlowKey) openflow.Message {
	return openflow.AddFlow(openflow.Flow{
		FlowKey:      key,
		Cookie:       probeCookie,
		HardTimeout:  probeFlowSeconds,
		Instructions: openflow.Instructions{Output: openflow.PortController},
	})
}

// sendProbes sends LLDP out of each port that is up, and an ARP probe for each address in scan out of all ports.
func (s *session) sendProbes(prober discovery.Prober, scan []netip.Prefix) error {
	var packets []openflow.Message
	for port, speed := range s.reading.Ports {
		if port <= openflow.PortMax && speed > 0 {
			frame := prober.LLDP(discovery.Port{DPID: s.DPID, Number: port})
			packets = append(packets, openflow.PacketOut(port, frame))
		}
	}
	for _, prefix := range scan {
		for a := prefix.Addr(); prefix.Contains(a); a = a.Next() {
			packets = append(packets, openflow.PacketOut(openflow.PortAll, prober.ARP(a)))
		}
	}
	for batch := range slices.Chunk(packets, probeBatch) {
		if err := s.Commit(batch); err != nil {
			return err
		}
	}
	return nil
}

// stopCollecting removes a prober's flows, and returns what they have caught.
func (s *session) stopCollecting(slot *atomic.Pointer[collector], prober discovery.Prober) ([]discovery.Sighting, error) {
	var deletions []openflow.Message
	for _, key := range probeFlows(prober) {
		deletions = append(deletions, openflow.DeleteFlow(key, probeCookie))
	}
	err := s.Commit(deletions)
	c := slot.Load()
	if c == nil || c.prober != prober {
		return nil, cmp.Or(err, errors.New("it has reconnected, or another discovery is running; try again"))
	}
	slot.Store(nil)
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.sightings), err
}

// A collector gathers the answers to one discovery at one switch.
type collector struct {
	prober    discovery.Prober
	mu        sync.Mutex // guards sightings
	sightings []discovery.Sighting
}

// addPacketIn ignores a frame that answers no probe, or that came from a reserved port.
func (c *collector) addPacketIn(dpid uint64, m openflow.Message) {
	port, frame, _ := openflow.ParsePacketIn(m.Body) // a malformed message has no frame
	sighting, isAnswer := c.prober.Read(discovery.Port{DPID: dpid, Number: port}, frame)
	if !isAnswer || port > openflow.PortMax {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.sightings) < maxSightings {
		c.sightings = append(c.sightings, sighting)
	}
}
