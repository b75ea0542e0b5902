package workload

import (
	"path"
	"regexp"
	"slices"
	"strings"
)

// Owner is what a host knows of the socket that sends or receives a packet. A zero field is unknown, and meets no condition.
type Owner struct {
	Cgroup string   // its path
	Units  []string // the unit, and the slices that it is in
	// ContainerName and Labels are those of its container.
	ContainerName string
	Labels        map[string]string
	// Users has each name and number that the socket's user goes by, and Mark its mark, as a Condition has them.
	Users []string
	Mark  string
}

// Meets reports whether all the conditions hold.
func (o Owner) Meets(s Conditions) bool {
	return !slices.ContainsFunc(s.List(), func(c Condition) bool { return !o.Has(c) })
}

// Has reports whether one condition holds.
func (o Owner) Has(c Condition) bool {
	switch c.Kind {
	case Cgroup:
		return o.Cgroup != "" && isWithin(o.Cgroup, c.Value)
	case Unit:
		return slices.ContainsFunc(o.Units, func(unit string) bool { return fitsPattern(unit, c.Value) })
	case Container:
		return o.ContainerName != "" && fitsPattern(o.ContainerName, c.Value)
	case ContainerLabel:
		key, wanted, statesValue := strings.Cut(c.Value, "=")
		value, hasKey := o.Labels[key]
		return hasKey && (!statesValue || value == wanted)
	case User:
		return slices.Contains(o.Users, c.Value)
	case Mark:
		return o.Mark == c.Value
	}
	return false
}

// fitsPattern lets * stand for any text. Unit names have backslashes, which path.Match would take for escapes.
func fitsPattern(name, pattern string) bool {
	fits, _ := path.Match(strings.ReplaceAll(pattern, `\`, `\\`), name)
	return fits
}

// UnitsOf returns the systemd slices on a cgroup's path, and the unit in the last of them.
// It looks no deeper: a unit may make cgroups of any name under its own, and must gain nothing by that.
func UnitsOf(cgroup string) (units []string) {
	for name := range strings.SplitSeq(strings.TrimPrefix(cgroup, "/"), "/") {
		if !slices.Contains(unitTypes, path.Ext(name)) {
			break
		}
		units = append(units, strings.TrimPrefix(name, "_")) // systemd escapes a name that could clash with the kernel's files
		if path.Ext(name) != ".slice" {
			break
		}
	}
	return units
}

// The cgroup of a container, as Docker's cgroupfs and systemd drivers name it.
var containerCgroup = regexp.MustCompile(`^(?:([0-9a-f]{64})|docker-([0-9a-f]{64})\.scope)$`)

// ContainerOf returns the id of the Docker container that a cgroup belongs to, or "". Like UnitsOf, it stops at the first workload on the path.
func ContainerOf(cgroup string) string {
	for name := range strings.SplitSeq(cgroup, "/") {
		if groups := containerCgroup.FindStringSubmatch(name); groups != nil {
			return groups[1] + groups[2]
		}
		if suffix := path.Ext(name); suffix != ".slice" && slices.Contains(unitTypes, suffix) {
			break
		}
	}
	return ""
}
