package topology

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/units"
)

func parseMode(text string) (observeOnly bool, err error) {
	mode := strings.ToLower(text)
	if mode != "enforce" && mode != "observe" {
		return false, fmt.Errorf("unknown mode %q%s", text, strict.Suggest(text, []string{"enforce", "observe"}))
	}
	return mode == "observe", nil
}

func parsePeakLoad(text string) (float64, error) {
	if load, ok := strict.Fraction(text); ok && load > 0 {
		return load, nil
	}
	return 0, fmt.Errorf("%q is not a load above 0%% and up to 100%%; write one like 90%%", text)
}

func parseForwarding(text string) (Forwarding, error) {
	mode := strings.ToLower(text)
	if number, ok := strings.CutPrefix(mode, "table:"); ok {
		const lastTable = 254 // OFPTT_MAX
		table, err := strict.Between(1, lastTable)(strings.TrimSpace(number))
		if err != nil {
			return Forwarding{}, fmt.Errorf("table %w; Parley itself uses table 0", err)
		}
		return Forwarding{Table: uint8(table)}, nil
	}
	if mode != "ecmp" && mode != "normal" {
		return Forwarding{}, fmt.Errorf("unknown mode %q%s", text, strict.Suggest(text, []string{"ecmp", "normal", "table:N"}))
	}
	return Forwarding{Normal: mode == "normal"}, nil
}

// parseLimit accepts a positive rate, or "unlimited".
func parseLimit(text string) (units.Rate, error) {
	rate, err := units.ParseRate(text)
	if err == nil && rate == 0 {
		return 0, errors.New("a capacity must be above 0")
	}
	return rate, err
}

// parseLineRate accepts the rate of a real interface.
func parseLineRate(text string) (units.Rate, error) {
	rate, err := parseLimit(text)
	if rate == units.Unlimited {
		return 0, errors.New("a host or link cannot be unlimited; state its speed")
	}
	return rate, err
}

var (
	colonDPID  = regexp.MustCompile(`^[[:xdigit:]]{2}(:[[:xdigit:]]{2}){7}$`)
	paddedDPID = regexp.MustCompile(`^[[:xdigit:]]{16}$`)
)

// parseDPID accepts decimal, 0x hexadecimal, eight bytes with colons, and the
// 16 hexadecimal digits that switches print, unless those could be decimal too.
func parseDPID(text string) (uint64, error) {
	digits, isHex := strings.CutPrefix(strings.ToLower(text), "0x")
	if colonDPID.MatchString(text) {
		digits = strings.ReplaceAll(text, ":", "")
		isHex = true
	}
	asHex, hexErr := strconv.ParseUint(digits, 16, 64)
	asDecimal, decimalErr := strconv.ParseUint(digits, 10, 64)
	isDecimal := decimalErr == nil
	padded := paddedDPID.MatchString(text)
	switch {
	case hexErr == nil && (isHex || padded && !isDecimal):
		return asHex, nil
	case isHex || !isDecimal:
		return 0, fmt.Errorf("%q is not a datapath id; write one like 101, 0x65 or 00:00:00:00:00:00:00:65", text)
	case asHex != asDecimal && (padded || digits[0] == '0'):
		return 0, fmt.Errorf("%q is ambiguous: write %#x if it is hexadecimal or %#x if it is decimal", text, asHex, asDecimal)
	}
	return asDecimal, nil
}

func parsePortNumber(text string) (uint32, error) {
	const lastPhysicalPort = 0xffffff00 // OFPP_MAX
	n, err := strconv.ParseUint(text, 10, 32)
	if err != nil || n == 0 || n > lastPhysicalPort {
		return 0, fmt.Errorf("%q is not an OpenFlow port number; they start at 1", text)
	}
	return uint32(n), nil
}

type linkEnd struct {
	name   string
	number uint32
}

func parseLinkEnd(text string) (linkEnd, error) {
	name, port, ok := strings.Cut(text, ":")
	if !ok {
		return linkEnd{}, fmt.Errorf("%q is not of the form switch:port", text)
	}
	number, err := parsePortNumber(strings.TrimSpace(port))
	return linkEnd{strings.TrimSpace(name), number}, err
}
