package units

import (
	"fmt"
	"strings"
	"time"
)

// Size is an amount of data in bytes.
type Size int64

// Common sizes. Prefixes are decimal.
const (
	KB Size = 1e3
	MB Size = 1e6
)

// ParseSize reads a size such as "256kB", "64KiB" or "1500".
func ParseSize(text string) (Size, error) {
	text = strings.TrimSpace(text)
	q, err := splitQuantity(text)
	if err != nil {
		return 0, fmt.Errorf("%q is not a size: %w; write one like 256kB", text, err)
	}
	factor := decimalPrefix(q.prefix)
	switch {
	case q.unit == "" || q.unit == "B" || q.unit == "byte" || q.unit == "bytes":
	case q.unit == "iB" && q.prefix != "":
		factor = 1 << (10 * prefixPower(q.prefix)) // Binary prefixes are powers of 1024.
	case q.unit == "b":
		return 0, fmt.Errorf("%q is ambiguous: sizes are in bytes, so write %s%sB", text, q.digits, q.prefix)
	default:
		return 0, fmt.Errorf("%q is not a size: unknown unit %q; use B, kB, MB, GB, KiB or MiB", text, q.prefix+q.unit)
	}
	n, err := q.times(factor)
	if err != nil {
		return 0, fmt.Errorf("size %q is %w", text, err)
	}
	return Size(n), nil
}

// String formats s for people, like "256kB".
func (s Size) String() string { return withPrefix(int64(s)) + "B" }

// Per returns the rate that sends s in d, or 0 if d is not positive.
func (s Size) Per(d time.Duration) Rate {
	if d <= 0 {
		return 0
	}
	return Rate(s).Scale(bitsPerByte / d.Seconds())
}

// Scale returns s times a factor that is not negative, to the nearest byte.
func (s Size) Scale(factor float64) Size { return Size(Rate(s).Scale(factor)) }
