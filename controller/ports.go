package controller

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/parley-sdn/parley/internal/loop/discovery"
	"github.com/parley-sdn/parley/internal/loop/joining"
	"github.com/parley-sdn/parley/switchagent"
	"github.com/parley-sdn/parley/topology"
)

// portAnswerLasts lets a host's record be stored before its port is looked for again, and spaces the tries for one that does not answer.
const portAnswerLasts = 2 * time.Second

// The portFinder has switches ask, by ARP, at which of their ports the hosts are that join their racks.
// A switch needs that to count and meter what a host sends, and to forward to it.
type portFinder struct {
	fleet *switchagent.Fleet
	due   signal

	mu       sync.Mutex
	searches map[portQuestion]*portSearch
}

type portQuestion struct {
	dpid       uint64
	host, link string
}

type portSearch struct {
	at        *topology.Switch
	addresses []netip.Addr

	// These are set when it ends, under portFinder.mu.
	ended time.Time
	port  uint32
	err   error
}

func newPortFinder(fleet *switchagent.Fleet) *portFinder {
	return &portFinder{fleet: fleet, due: newSignal(), searches: map[portQuestion]*portSearch{}}
}

// find returns where a host is plugged in. It never blocks: it returns errJoining until the switch has answered.
func (f *portFinder) find(now time.Time, at *topology.Switch, r joining.Record, link string) (joining.SwitchPort, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	q := portQuestion{at.DPID, r.Name, link}
	search := f.searches[q]
	if search == nil || search.isOutdated(now) {
		addresses := r.ProbeAddresses()
		if len(addresses) == 0 {
			return joining.SwitchPort{}, fmt.Errorf("switch %s finds a host's port by ARP, and this one has no IPv4 address in the rack's subnets", at.Name)
		}
		search = &portSearch{at: at, addresses: addresses}
		f.searches[q] = search
		f.due.raise()
	}
	if search.ended.IsZero() {
		return joining.SwitchPort{}, errJoining
	}
	return joining.SwitchPort{DPID: at.DPID, Port: search.port, Link: link}, search.err
}

func (s *portSearch) isOutdated(now time.Time) bool {
	return !s.ended.IsZero() && now.Sub(s.ended) >= portAnswerLasts
}

// run searches until ctx ends, and calls answered whenever some searches have ended.
func (f *portFinder) run(ctx context.Context, answered func()) {
	for {
		select {
		case <-f.due:
		case <-ctx.Done():
			return
		}
		var searching sync.WaitGroup
		for dpid, searches := range f.open(time.Now()) {
			searching.Go(func() { f.search(dpid, searches) })
		}
		searching.Wait()
		answered()
	}
}

// open returns the searches that have not ended, by switch. It forgets the outdated ones.
func (f *portFinder) open(now time.Time) map[uint64][]*portSearch {
	f.mu.Lock()
	defer f.mu.Unlock()
	maps.DeleteFunc(f.searches, func(_ portQuestion, s *portSearch) bool { return s.isOutdated(now) })
	bySwitch := map[uint64][]*portSearch{}
	for q, s := range f.searches {
		if s.ended.IsZero() {
			bySwitch[q.dpid] = append(bySwitch[q.dpid], s)
		}
	}
	return bySwitch
}

// search carries out all the searches at one switch together.
func (f *portFinder) search(dpid uint64, searches []*portSearch) {
	var addresses []netip.Addr
	for _, s := range searches {
		addresses = append(addresses, s.addresses...)
	}
	sightings, err := f.fleet.FindHosts(dpid, newProber(), addresses)
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, s := range searches {
		s.ended = time.Now()
		if err != nil {
			s.err = fmt.Errorf("its port at switch %s is unknown: %w", s.at.Name, err)
			continue
		}
		s.port, s.err = s.choosePort(sightings)
	}
}

// choosePort returns the port of the first address that has answered at just one.
func (s *portSearch) choosePort(sightings []discovery.Sighting) (uint32, error) {
	err := errors.New("did not answer")
	for _, address := range s.addresses {
		var ports []uint32
		for _, seen := range sightings {
			if seen.Address == address && !slices.Contains(ports, seen.At.Number) {
				ports = append(ports, seen.At.Number)
			}
		}
		if len(ports) == 1 {
			return ports[0], nil
		}
		if len(ports) > 1 {
			slices.Sort(ports)
			err = fmt.Errorf("answered at ports %v", ports)
		}
	}
	return 0, fmt.Errorf("when switch %s asked for %v by ARP, it %w", s.at.Name, s.addresses, err)
}
