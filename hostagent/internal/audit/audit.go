// Package audit compares two counters of the same thing, and tells when one keeps falling behind.
//
// An agent holds what its programs have seen against the interface's own counters, and the
// feedback that reached the interface against what it tried to send. The two never agree
// at any one moment: some NICs update their counters only every second or two. So a Gap adds
// up the difference, in which such delays cancel out, and waits until that is worth more
// than two seconds of all the traffic. If everything is missed, that takes three seconds; if a
// fifth is, about twelve. The package does no I/O.
package audit

import "time"

const (
	// tolerance is the part that may be missing for good, since counters differ in what they take for a frame.
	tolerance = 0.03
	// longestDelay is how late a counter may be, in seconds.
	longestDelay = 2.0
	// closesAfter is how long a gap must stop growing to be over.
	closesAfter = 3 * time.Second
)

// Gap follows one pair of counters. The zero value is ready.
type Gap struct {
	missing  float64       // beyond what is tolerated
	lasted   time.Duration // since anything has been missing
	peakRate float64       // of all traffic in that time
	quiet    time.Duration // since more went missing
}

// Add takes how much there was in all over some time, and how much of it is accounted for.
func (g *Gap) Add(elapsed time.Duration, all, accounted float64) {
	missing := all*(1-tolerance) - accounted
	g.missing += missing
	g.lasted += elapsed
	g.peakRate = max(g.peakRate, all/elapsed.Seconds())
	g.quiet += elapsed
	if missing > 0 {
		g.quiet = 0
	}
	if g.missing <= 0 || g.quiet >= closesAfter {
		*g = Gap{}
	}
}

// Rate returns about how much goes missing in a second, or 0 while a late counter could explain it.
func (g *Gap) Rate() float64 {
	if g.missing <= longestDelay*g.peakRate {
		return 0
	}
	return g.missing / g.lasted.Seconds()
}
