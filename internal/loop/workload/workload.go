// Package workload describes whose traffic a rule takes: a cgroup, a systemd unit, a container, a user or a firewall mark.
//
// No packet shows any of this, so only the host that runs a workload can tell. A rule's Conditions
// are held against an Owner, which is what that host knows of a socket. The package does no I/O.
package workload

import (
	"cmp"
	"slices"
	"strings"
)

// Kind is what a Condition asks about. It is the key in a rule.
type Kind string

// The kinds.
const (
	Cgroup         Kind = "cgroup"
	Unit           Kind = "unit"
	Container      Kind = "container"
	ContainerLabel Kind = "container_label"
	User           Kind = "user"
	Mark           Kind = "mark"
)

// Kinds lists them all.
var Kinds = []Kind{Cgroup, Unit, Container, ContainerLabel, User, Mark}

// Condition is one thing that must hold of a workload. Parse makes it, so equal ones have the same Value.
type Condition struct {
	Kind  Kind
	Value string
}

// String returns the condition as a rule states it.
func (c Condition) String() string { return string(c.Kind) + separator + c.Value }

const separator = ": "

// Conditions is a set of them, which must all hold. Equal sets compare equal, and the zero value is empty.
type Conditions struct {
	lines string // one for each, sorted; Parse lets no line break through
}

// Of returns the set that has just c.
func Of(c Condition) Conditions { return Conditions{c.String()} }

// IsEmpty reports whether the set holds for all traffic.
func (s Conditions) IsEmpty() bool { return s.lines == "" }

// String returns the conditions as a rule states them.
func (s Conditions) String() string { return strings.ReplaceAll(s.lines, "\n", ", ") }

// List returns the conditions.
func (s Conditions) List() (list []Condition) {
	for line := range strings.Lines(s.lines) {
		kind, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), separator)
		list = append(list, Condition{Kind(kind), value})
	}
	return list
}

// And returns the conditions of both sets, and false if it is certain that no workload meets them all.
func (s Conditions) And(other Conditions) (Conditions, bool) {
	all := slices.Concat(s.List(), other.List())
	slices.SortFunc(all, func(a, b Condition) int { return cmp.Compare(a.String(), b.String()) })
	all = slices.Compact(all)
	var lines []string
	for _, c := range all {
		if slices.ContainsFunc(all, c.excludes) {
			return Conditions{}, false
		}
		if !slices.ContainsFunc(all, c.followsFrom) {
			lines = append(lines, c.String())
		}
	}
	return Conditions{strings.Join(lines, "\n")}, true
}

// followsFrom reports whether c adds nothing to another, narrower condition.
func (c Condition) followsFrom(other Condition) bool {
	return c != other && c.Kind == Cgroup && other.Kind == Cgroup && isWithin(other.Value, c.Value)
}

func (c Condition) excludes(other Condition) bool {
	if c.Kind != other.Kind || c == other {
		return false
	}
	switch c.Kind {
	case Cgroup:
		return !c.followsFrom(other) && !other.followsFrom(c)
	case Mark:
		return true
	}
	return false
}

// isWithin reports whether the cgroup at path is ancestor, or lies below it.
func isWithin(path, ancestor string) bool {
	return strings.HasPrefix(path+"/", strings.TrimSuffix(ancestor, "/")+"/")
}
