// Package units parses and prints the rates and sizes in Parley's documents.
//
// A Rate counts bits per second and a Size counts bytes, both as whole numbers.
// The parsers refuse a spelling that could mean either bits or bytes, and say what to write instead.
// Unlimited is the largest int64, so a plain + or * overflows on it. Use Add and Scale.
package units

import (
	"fmt"
	"math"
	"strings"
	"time"
)

// Rate is a bandwidth in whole bits per second. It counts Ethernet frames
// without preamble or checksum.
type Rate int64

// Common rates. Prefixes are decimal.
const (
	Kbit Rate = 1e3
	Mbit Rate = 1e6
	Gbit Rate = 1e9

	// Unlimited is above every other rate. Add and Scale preserve it.
	Unlimited Rate = math.MaxInt64
)

// ParseRate reads a rate such as "100Mbit", "12.5MB/s", "0" or "unlimited".
// It refuses the spellings on which tools disagree, such as "100" and "100mbps".
func ParseRate(text string) (Rate, error) {
	text = strings.TrimSpace(text)
	if strings.EqualFold(text, "unlimited") {
		return Unlimited, nil
	}
	q, err := splitQuantity(text)
	if err != nil {
		return 0, fmt.Errorf("%q is not a rate: %w; write one like 100Mbit", text, err)
	}
	bits := int64(1)
	switch rateUnit(q.prefix, q.unit) {
	case inBits:
	case inBytes:
		bits = bitsPerByte
	case ambiguous:
		if q.number.Sign() == 0 {
			return 0, nil
		}
		return 0, ambiguousRate(text, q)
	default:
		return 0, fmt.Errorf("%q is not a rate: unknown unit %q; use bit, kbit, Mbit, Gbit or Tbit, or MB/s for bytes", text, q.prefix+q.unit)
	}
	n, err := q.times(decimalPrefix(q.prefix) * bits)
	if err != nil {
		return 0, fmt.Errorf("rate %q is %w", text, err)
	}
	return Rate(n), nil
}

const bitsPerByte = 8

// unitKind says what the unit of a rate counts.
type unitKind int

const (
	unknownUnit unitKind = iota
	inBits
	inBytes
	ambiguous
)

// rateUnit tells bits from bytes. A lone b or B decides only where the rest
// shows that the writer minded case: tc reads "mbps" as bytes, and most
// people as bits.
func rateUnit(prefix, unit string) unitKind {
	switch strings.ToLower(unit) {
	case "bit", "bits", "bit/s", "bits/s", "bit/sec", "bits/sec":
		return inBits
	case "byte/s", "bytes/s", "bytes/sec":
		return inBytes
	case "":
		if prefix == "" {
			return ambiguous
		}
		return inBits
	case "b", "bps", "b/s":
		switch {
		case unit == "Bps" || unit == "B/s":
			return inBytes
		case unit == "bps" && prefix != strings.ToLower(prefix):
			return inBits
		case unit == "b/s" && (prefix == "k" || prefix == strings.ToUpper(prefix)):
			return inBits
		}
		return ambiguous
	}
	return unknownUnit
}

// ambiguousRate returns the error that offers the clear spellings of a rate.
func ambiguousRate(text string, q quantity) error {
	p := strings.Replace(strings.ToUpper(q.prefix), "K", "k", 1)
	err := fmt.Errorf("%q is ambiguous: write %[2]s%[3]sbit for bits or %[2]s%[3]sB/s for bytes per second", text, q.digits, p)
	if q.prefix+q.unit == "" {
		return fmt.Errorf("%w, or %sMbit for megabits", err, q.digits)
	}
	return err
}

// String formats r for people, like "100Mbit", with at most three decimals.
func (r Rate) String() string {
	switch r {
	case Unlimited:
		return "unlimited"
	case 0:
		return "0"
	}
	return withPrefix(int64(r)) + "bit"
}

// Add returns r+s, or Unlimited if that overflows. Neither may be negative.
func (r Rate) Add(s Rate) Rate {
	return Rate(min(uint64(r)+uint64(s), uint64(Unlimited)))
}

// Scale returns r times a factor that is not negative, to the nearest bit/s.
func (r Rate) Scale(factor float64) Rate {
	scaled := math.Round(float64(r) * factor)
	if r == Unlimited || scaled >= float64(Unlimited) {
		return Unlimited
	}
	return Rate(scaled)
}

// Over returns how much is sent at r during d.
func (r Rate) Over(d time.Duration) Size {
	return Size(r.Scale(d.Seconds() / bitsPerByte))
}
