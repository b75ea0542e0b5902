package shaper

import (
	"net/netip"

	"github.com/parley-sdn/parley/hostagent/internal/datapath"
	"github.com/parley-sdn/parley/hostagent/internal/htb"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/units"
)

// Handled is the traffic that a Shaper has dealt with, to hold against the interface's own counters.
type Handled struct {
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

// handledCounters is where the counters stood at the last call of Handled.
type handledCounters struct {
	totals   datapath.Totals
	classes  uint64
	program  *datapath.Program
	unlisted []uint64 // by that program's index of a service
}

// Handled returns the traffic since the last call. It comes after a Tick that has succeeded.
func (s *Shaper) Handled() (Handled, error) {
	before := s.handled
	totals, err := s.Datapath.Totals()
	if err != nil {
		return Handled{}, err
	}
	after := handledCounters{totals: totals, program: s.program, unlisted: make([]uint64, len(s.lists.Services))}
	e := Handled{
		SentBeforeClasses: units.Size(totals.Sent - before.totals.Sent),
		Received:          units.Size(totals.Received - before.totals.Received),
		FeedbackSent:      totals.FeedbackSent - before.totals.FeedbackSent,
	}
	e.Sent = e.SentBeforeClasses
	if !s.lists.OnlyCounts {
		for _, class := range []string{htb.NIC, htb.Control, htb.Neighbor} {
			counters, err := s.device.Counters(class)
			if err != nil {
				return Handled{}, err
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
	s.handled = after
	return e, nil
}

// Obstacle describes what runs before the programs and cannot be passed, with the remedy, or returns "".
func (s *Shaper) Obstacle() string { return s.device.Obstacle() }
