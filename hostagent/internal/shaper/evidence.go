package shaper

import (
	"cmp"
	"net/netip"

	"github.com/parley-sdn/parley/hostagent/internal/datapath"
	"github.com/parley-sdn/parley/hostagent/internal/htb"
	"github.com/parley-sdn/parley/hostagent/internal/tc"
	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/units"
)

// Evidence is what a Shaper has handled, to hold against what should have happened.
type Evidence struct {
	// Sent and Received are what the programs saw. If the policy is enforced, Sent is what
	// then passed its classes: a later program may have taken a packet out of its class.
	Sent, Received units.Size
	// SentBeforeClasses is what the egress program saw, before any queue dropped it.
	SentBeforeClasses units.Size
	FeedbackSent      uint64 // the messages that reached the interface
	Unlisted          []Unlisted
}

// Unlisted is what a leaf service has received from addresses that no topology lists.
type Unlisted struct {
	Service string
	Bytes   units.Size
	Source  netip.Addr // one of them
}

// evidenceCounters is where the counters stood at the last call of Evidence.
type evidenceCounters struct {
	totals   datapath.Totals
	classes  uint64
	program  *datapath.Program
	unlisted []uint64 // by that program's index of a service
}

// Evidence returns that since the last call. It comes after a Tick that has succeeded.
func (s *Shaper) Evidence() (Evidence, error) {
	before := s.evidence
	totals, err := s.Datapath.Totals()
	if err != nil {
		return Evidence{}, err
	}
	after := evidenceCounters{totals: totals, program: s.program, unlisted: make([]uint64, len(s.lists.Services))}
	e := Evidence{
		SentBeforeClasses: units.Size(totals.Sent - before.totals.Sent),
		Received:          units.Size(totals.Received - before.totals.Received),
		FeedbackSent:      totals.FeedbackSent - before.totals.FeedbackSent,
	}
	e.Sent = e.SentBeforeClasses
	if !s.lists.OnlyCounts {
		for _, class := range []string{htb.NIC, htb.Control, htb.Neighbor} {
			counters, err := s.device.Counters(class)
			if err != nil {
				return Evidence{}, err
			}
			after.classes += counters.Bytes
		}
		e.Sent = units.Size(lane.Growth(before.classes, after.classes))
	}
	for i, service := range s.lists.Services {
		bytes, source := s.program.Unlisted(i)
		after.unlisted[i] = bytes
		if before.program == s.program {
			bytes -= before.unlisted[i]
		}
		if bytes > 0 {
			e.Unlisted = append(e.Unlisted, Unlisted{service, units.Size(bytes), source})
		}
	}
	s.evidence = after
	return e, nil
}

// Obstacle describes what runs before the programs and cannot be passed, with the remedy, or returns "".
func (s *Shaper) Obstacle() string {
	return cmp.Or(s.device.Obstacle(tc.Egress), s.device.Obstacle(tc.Ingress))
}
