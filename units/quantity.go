package units

import (
	"errors"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

// largest keeps every quantity exact in a float64, and so in JSON.
const largest = 1e15

// prefixes lists the decimal prefixes, each 1000 times the one before.
const prefixes = "kMGTP"

// quantity is a number with its unit, cut apart but not yet interpreted.
type quantity struct {
	digits string // the number as typed
	number *big.Rat
	prefix string // as typed, or empty
	unit   string
}

// quantityPattern captures a number, a prefix and a unit. It bounds the digits
// and the exponent, so that exact arithmetic on the number stays cheap.
var quantityPattern = regexp.MustCompile(`^((?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(?:[eE][+-]?\d{1,2})?)\p{Zs}*([kKmMgGtTpP]?)([A-Za-z/]*)$`)

func splitQuantity(text string) (quantity, error) {
	m := quantityPattern.FindStringSubmatch(text)
	switch {
	case m != nil:
		if number, ok := new(big.Rat).SetString(m[1]); ok {
			return quantity{digits: m[1], number: number, prefix: m[2], unit: m[3]}, nil
		}
	case strings.HasPrefix(text, "-"):
		return quantity{}, errors.New("it is negative")
	case strings.Contains(text, ","):
		return quantity{}, errors.New("a comma may mean decimals or thousands")
	}
	return quantity{}, errors.New("expected a number and a unit")
}

// times returns the number multiplied by factor, to the nearest whole.
func (q quantity) times(factor int64) (int64, error) {
	exact, _ := new(big.Rat).Mul(q.number, big.NewRat(factor, 1)).Float64()
	switch {
	case exact > largest:
		return 0, errors.New("too large")
	case exact > 0 && exact < 1:
		return 0, errors.New("too small")
	}
	return int64(exact + 0.5), nil
}

// prefixPower returns 0 for no prefix, 1 for k, 2 for M, and so on.
func prefixPower(prefix string) int {
	if prefix == "" {
		return 0
	}
	return 1 + strings.Index(strings.ToUpper(prefixes), strings.ToUpper(prefix))
}

func decimalPrefix(prefix string) int64 {
	factor := int64(1)
	for range prefixPower(prefix) {
		factor *= 1000
	}
	return factor
}

// withPrefix formats n with the largest prefix that fits, and at most three decimals.
func withPrefix(n int64) string {
	const roundsToThousand = 999.9995 // Three decimals would print this as 1000.
	value, prefix := float64(n), ""
	for i := 0; value >= roundsToThousand && i < len(prefixes); i++ {
		value /= 1000
		prefix = prefixes[i : i+1]
	}
	digits := strconv.FormatFloat(value, 'f', 3, 64)
	return strings.TrimSuffix(strings.TrimRight(digits, "0"), ".") + prefix
}
