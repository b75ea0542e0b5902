package strict

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"
)

// Scalar reads a single value with parse, which sees it as typed, whether or
// not it was quoted. It reports false if the value is absent or refused.
func Scalar[T any](v Value, parse func(string) (T, error)) (T, bool) {
	var zero T
	if !v.Present() {
		return zero, false
	}
	if v.node.Kind != yaml.ScalarNode {
		v.Refuse("%s must be a single value, not a list or a mapping", v.label)
		return zero, false
	}
	result, err := parse(strings.TrimSpace(v.node.Value))
	if err != nil {
		v.Refuse("%s: %v", v.label, err)
		return zero, false
	}
	return result, true
}

// Text accepts any text.
func Text(text string) (string, error) { return text, nil }

var namePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,62}$`)

// Name accepts the names of documents, switches, racks, hosts and services.
// They are safe in etcd keys, URLs, file names and CSV.
func Name(text string) (string, error) {
	if !namePattern.MatchString(text) {
		return "", fmt.Errorf("%q is not a valid name: use up to 63 letters, digits, '-', '_' and '.', starting with a letter or digit", text)
	}
	return text, nil
}

// Between returns a parser of decimal whole numbers from low to high.
func Between(low, high int) func(string) (int, error) {
	return func(text string) (int, error) {
		n, err := strconv.Atoi(text)
		if err != nil || n < low || n > high {
			return 0, fmt.Errorf("%q is not a whole number from %d to %d", text, low, high)
		}
		return n, nil
	}
}

// Fraction reads a number from 0 to 1, written like 0.9 or 90%.
func Fraction(text string) (float64, bool) {
	digits, percent := strings.CutSuffix(text, "%")
	fraction, err := strconv.ParseFloat(strings.TrimSpace(digits), 64)
	if percent {
		fraction /= 100
	}
	return fraction, err == nil && fraction >= 0 && fraction <= 1
}

// Bool accepts true and false, and what older YAML has for them.
func Bool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on":
		return true, nil
	case "false", "no", "off":
		return false, nil
	}
	return false, fmt.Errorf("%q is neither true nor false", text)
}

// Duration returns a parser of times from low to high, like "200us" or "5 s".
func Duration(low, high time.Duration) func(string) (time.Duration, error) {
	return func(text string) (time.Duration, error) {
		d, err := time.ParseDuration(strings.ReplaceAll(text, " ", ""))
		if err != nil || d < low || d > high {
			return 0, fmt.Errorf("%q is not a time, with its unit, from %v to %v", text, low, high)
		}
		return d, nil
	}
}

// MeterInterval accepts the interval of a rate meter, which both kinds of document can state.
var MeterInterval = Duration(50*time.Microsecond, 10*time.Second)
