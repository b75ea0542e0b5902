package shaper

import (
	"net/netip"

	"github.com/parley-sdn/parley/hostagent/internal/datapath"
	"github.com/parley-sdn/parley/units"
)

// Handled is the traffic that a Shaper has dealt with, to hold against the interface's own counters.
type Handled struct {
	// Sent is what the programs have passed on to the interface, and Received all that they saw arrive.
	Sent, Received units.Size
	FeedbackSent   uint64 // the messages that reached the interface
	Unlisted       []Unlisted
	// HasHiddenFlows means that NAT or a tunnel has hidden the headers by which some flow was classified.
	HasHiddenFlows bool
}

// Unlisted is what has arrived for a leaf service from addresses that no topology lists.
type Unlisted struct {
	Service string
	Bytes   units.Size
	Source  netip.Addr // one of them
}

// handledCounters is where the counters stood at the last call of Handled.
type handledCounters struct {
	totals   datapath.Totals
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
	s.handled = handledCounters{totals: totals, program: s.program, unlisted: make([]uint64, len(s.lists.Services))}
	h := Handled{
		Sent:           units.Size(totals.Sent - before.totals.Sent),
		Received:       units.Size(totals.Received - before.totals.Received),
		FeedbackSent:   totals.FeedbackSent - before.totals.FeedbackSent,
		HasHiddenFlows: totals.HiddenFlows != before.totals.HiddenFlows,
	}
	for i, service := range s.lists.Services {
		bytes, source := s.program.Unlisted(i)
		s.handled.unlisted[i] = bytes
		if before.program == s.program {
			bytes -= before.unlisted[i]
		}
		if bytes > 0 && source.IsValid() {
			h.Unlisted = append(h.Unlisted, Unlisted{service, units.Size(bytes), source})
		}
	}
	return h, nil
}

// Obstacle describes what runs before the programs and cannot be passed, with the remedy, or returns "".
func (s *Shaper) Obstacle() string { return s.device.Obstacle() }
