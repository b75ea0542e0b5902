package policy

import (
	"errors"
	"fmt"
	"math"
	"math/bits"
	"strconv"
	"strings"

	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/units"
)

// Parts of a capacity are whole millionths, so that percentages add up exactly.
const (
	millionthsPerPercent = 10_000
	millionthsInAll      = 100 * millionthsPerPercent
)

// An amount is a bandwidth that may depend on the capacity of the place where it holds.
// A document states a rate or a percentage. A sum of guarantees may have both.
type amount struct {
	fixed      units.Rate
	millionths uint64
}

var wholeCapacity = amount{millionths: millionthsInAll}

// parseAmount reads a rate, or a percentage like "60%".
func parseAmount(text string) (amount, error) {
	if !strings.HasSuffix(text, "%") {
		rate, err := units.ParseRate(text)
		if number, notPlain := strconv.ParseFloat(text, 64); err != nil && notPlain == nil && 1 <= number && number <= 100 {
			err = fmt.Errorf("%w; or %s%% for a part of the capacity", err, text)
		}
		return amount{fixed: rate}, err
	}
	fraction, ok := strict.Fraction(text)
	if !ok {
		return amount{}, fmt.Errorf("%q is not a percentage from 0%% to 100%%", text)
	}
	const floatError = 1e-6 // Without this, 29% would round down to 28.9999%.
	millionths := uint64(math.Floor(fraction*millionthsInAll + floatError))
	if millionths == 0 && fraction > 0 {
		return amount{}, fmt.Errorf("%q is too small; the least is 0.0001%%", text)
	}
	return amount{millionths: millionths}, nil
}

func parseGuarantee(text string) (amount, error) {
	a, err := parseAmount(text)
	if a.fixed == units.Unlimited {
		return amount{}, errors.New("a guarantee cannot be unlimited")
	}
	return a, err
}

func (a amount) isZero() bool { return a == amount{} }

func (a amount) isRelative() bool { return a.millionths > 0 }

func (a amount) percent() float64 { return float64(a.millionths) / millionthsPerPercent }

func (a amount) add(b amount) amount {
	return amount{a.fixed.Add(b.fixed), a.millionths + b.millionths}
}

// of returns the rate at a capacity. It rounds down, so percentages that add up to 100 always fit.
func (a amount) of(capacity units.Rate) units.Rate {
	if !a.isRelative() {
		return a.fixed
	}
	if capacity == units.Unlimited {
		return units.Unlimited
	}
	return a.fixed.Add(scaleDown(capacity, a.millionths, millionthsInAll))
}

// asGuarantee is like of, but a percentage of no known capacity guarantees nothing.
func (a amount) asGuarantee(capacity units.Rate) units.Rate {
	if capacity == units.Unlimited {
		return a.fixed
	}
	return a.of(capacity)
}

// leastCapacity returns the lowest capacity that a fits into, or Unlimited if there is none.
func (a amount) leastCapacity() units.Rate {
	if _, neverFits := a.beyond(wholeCapacity, units.Unlimited); neverFits {
		return units.Unlimited
	}
	if a.fixed == 0 {
		return 0
	}
	return scaleDown(a.fixed, millionthsInAll, millionthsInAll-a.millionths)
}

// beyond returns by how much a exceeds a bound at a capacity, if it does.
// If the capacity is not known, it must do so whatever that turns out to be.
func (a amount) beyond(bound amount, capacity units.Rate) (excess amount, exceeds bool) {
	if capacity != units.Unlimited {
		a, bound = amount{fixed: a.of(capacity)}, amount{fixed: bound.of(capacity)}
	}
	if a == bound || a.fixed < bound.fixed || a.millionths < bound.millionths {
		return amount{}, false
	}
	return amount{a.fixed - bound.fixed, a.millionths - bound.millionths}, true
}

// String returns text like "20Mbit", "60%" or "20Mbit + 60%".
func (a amount) String() string {
	percent := strconv.FormatFloat(a.percent(), 'f', -1, 64) + "%"
	switch {
	case !a.isRelative():
		return a.fixed.String()
	case a.fixed == 0:
		return percent
	}
	return a.fixed.String() + " + " + percent
}

// describe is like String, and also tells what a percentage comes to at a capacity, like "60% = 54Mbit".
func (a amount) describe(capacity units.Rate) string {
	if !a.isRelative() || capacity == units.Unlimited {
		return a.String()
	}
	return fmt.Sprintf("%v = %v", a, a.of(capacity))
}

// scaleDown returns r × times / over, rounded down, or Unlimited if that overflows.
func scaleDown(r units.Rate, times, over uint64) units.Rate {
	high, low := bits.Mul64(uint64(r), times)
	if high >= over {
		return units.Unlimited
	}
	quotient, _ := bits.Div64(high, low, over)
	return units.Rate(min(quotient, uint64(units.Unlimited)))
}
