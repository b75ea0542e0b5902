package workload

import (
	"errors"
	"fmt"
	"math"
	"path"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/parley-sdn/parley/internal/strict"
)

// Parse reads the value of one of a rule's keys.
func (k Kind) Parse(text string) (Condition, error) {
	parse := parsers[k]
	switch {
	case parse == nil:
		return Condition{}, fmt.Errorf("%q is no key of a rule", k)
	case text == "":
		return Condition{}, errors.New("it is empty; leave it out to match any")
	case strings.ContainsFunc(text, unicode.IsControl):
		return Condition{}, fmt.Errorf("%q has a control character", text)
	}
	value, err := parse(text)
	return Condition{k, value}, err
}

var parsers = map[Kind]func(string) (string, error){
	Cgroup: parseCgroup, Unit: parseUnit, Container: parseContainer, ContainerLabel: parseLabel, User: parseUser, Mark: parseMark,
}

func parseCgroup(text string) (string, error) {
	const usualMount = "/sys/fs/cgroup"
	cleaned := path.Clean("/" + text)
	switch {
	case strings.Contains(text, "*"):
		return "", fmt.Errorf("%q has a *, but a cgroup is one path and all below it; unit and container take patterns", text)
	case slices.Contains(strings.Split(text, "/"), ".."):
		return "", fmt.Errorf("%q has a \"..\"; write the path as /proc/PID/cgroup shows it", text)
	case isWithin(cleaned, usualMount):
		return "", fmt.Errorf("%q starts with the mount point; write the path as /proc/PID/cgroup shows it, like /system.slice", text)
	}
	return cleaned, nil
}

// The types of unit that have processes, and so a cgroup.
var unitTypes = []string{".service", ".slice", ".scope", ".socket", ".mount", ".swap"}

var typesWithoutProcesses = []string{".target", ".timer", ".path", ".device", ".automount"}

// parseUnit takes a name with no type for a service, as systemctl does.
func parseUnit(text string) (string, error) {
	suffix := path.Ext(text)
	switch {
	case strings.ContainsAny(text, "/ ?[,"):
		return "", fmt.Errorf("%q is not the name of a unit; write one like postgresql.service or \"backup-*.service\"", text)
	case slices.Contains(typesWithoutProcesses, suffix):
		return "", fmt.Errorf("a %s unit has no processes; name the service that it starts", suffix)
	case slices.Contains(unitTypes, suffix) || strings.HasSuffix(text, "*"):
		return text, nil
	}
	if meant, isTypo := strict.TypoOf(suffix, slices.Concat(unitTypes, typesWithoutProcesses)); isTypo {
		return "", fmt.Errorf("%q is no type of unit; did you mean %q? If the name is right, write %q",
			suffix, strings.TrimSuffix(text, suffix)+meant, text+".service")
	}
	return text + ".service", nil
}

// parseContainer accepts the slash that "docker inspect" shows before a name.
func parseContainer(text string) (string, error) {
	name := strings.TrimPrefix(text, "/")
	if name == "" || strings.ContainsAny(name, "/: ?[,") {
		return "", fmt.Errorf("%q is not the name of a container; write one as \"docker ps\" shows it under NAMES, with * for any text", text)
	}
	return name, nil
}

func parseLabel(text string) (string, error) {
	if key, _, _ := strings.Cut(text, "="); key == "" || strings.Contains(key, " ") {
		return "", fmt.Errorf("%q is not a label; write one like team=ml, or just its key for any value", text)
	}
	return text, nil
}

func parseUser(text string) (string, error) {
	isNumber := strings.Trim(text, "-0123456789") == ""
	uid, err := strconv.ParseUint(text, 10, 32)
	switch {
	case isNumber && (err != nil || uid == math.MaxUint32), strings.ContainsAny(text, ":/* ,"):
		return "", fmt.Errorf("%q is not the name or the number of a user", text)
	case isNumber:
		return strconv.FormatUint(uid, 10), nil
	}
	return text, nil
}

func parseMark(text string) (string, error) {
	digits, isHex := strings.CutPrefix(strings.ToLower(text), "0x")
	base := 10
	if isHex {
		base = 16
	}
	mark, err := strconv.ParseUint(digits, base, 32)
	if err != nil {
		return "", fmt.Errorf("%q is not a firewall mark; write a whole 32-bit value like 16 or 0x10, with no mask", text)
	}
	return fmt.Sprintf("%#x", mark), nil
}

// Number returns the value of a mark, or of a user who is given by number.
func (c Condition) Number() (uint32, bool) {
	n, err := strconv.ParseUint(c.Value, 0, 32)
	isNumeric := c.Kind == Mark || c.Kind == User && strings.Trim(c.Value, "0123456789") == ""
	return uint32(n), err == nil && isNumeric
}
