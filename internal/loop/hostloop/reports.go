package hostloop

import (
	"time"

	"github.com/parley-sdn/parley/internal/transport/wire"
)

// followUpAfter is when a jump is reported again, so that the controller can tell a new level from a climb.
const followUpAfter = 250 * time.Millisecond

// Schedule decides when an agent reports. The zero value is due at once.
type Schedule struct {
	next       time.Time
	isFollowUp bool // the next report follows up on a jump
}

// Check comes after each tick. It tells whether to report now, and whether that should start a round at once.
func (s *Schedule) Check(now time.Time, jumped bool) (isDue, isUrgent bool) {
	if !jumped && now.Before(s.next) {
		return false, false
	}
	isUrgent = jumped || s.isFollowUp
	s.isFollowUp = jumped
	s.next = now.Add(wire.Heartbeat - TickEvery/2) // so that a tick which is a little early will do
	if jumped {
		s.next = now.Add(followUpAfter)
	}
	return true, isUrgent
}
