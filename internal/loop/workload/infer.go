package workload

import (
	"path"
	"slices"
	"strings"
)

// Implies reports whether it is certain that a workload which meets s also meets other.
func (s Conditions) Implies(other Conditions) bool {
	facts := s.List()
	for _, c := range other.List() {
		if !slices.ContainsFunc(facts, func(fact Condition) bool { return fact.owner().Has(c) }) {
			return false
		}
	}
	return true
}

// RulesOut reports whether it is certain that a workload which meets s does not meet other.
// If s neither implies other nor rules it out, it does not say enough.
func (s Conditions) RulesOut(other Conditions) bool {
	wanted := other.List()
	return slices.ContainsFunc(s.List(), func(fact Condition) bool { return slices.ContainsFunc(wanted, fact.rulesOut) })
}

// owner returns what is known of a workload that meets c. A pattern stands for itself, which only a wider pattern fits.
func (c Condition) owner() (o Owner) {
	switch c.Kind {
	case Cgroup:
		o.Cgroup = c.Value
		o.Units = UnitsOf(c.Value)
	case Unit:
		o.Units = []string{c.Value}
	case Container:
		o.ContainerName = c.Value
	case ContainerLabel:
		key, value, statesValue := strings.Cut(c.Value, "=")
		if !statesValue {
			value = "\n" // no condition can have that
		}
		o.Labels = map[string]string{key: value}
	case User:
		o.Users = []string{c.Value}
	case Mark:
		o.Mark = c.Value
	}
	return o
}

// rulesOut reports whether it is certain that a workload which meets c does not meet other.
func (c Condition) rulesOut(other Condition) bool {
	known := c.owner()
	switch {
	case known.Has(other) || strings.Contains(c.Value, "*"):
		return false
	case other.Kind == Unit && c.Kind == Cgroup:
		return slices.ContainsFunc(known.Units, isUnitOfProcesses) // then its path shows all its slices too
	case c.Kind != other.Kind:
		return false
	}
	switch c.Kind {
	case Unit: // a workload is in one such unit, and in any number of slices
		return isUnitOfProcesses(c.Value) && isUnitOfProcesses(other.Value)
	case ContainerLabel:
		key, _, statesValue := strings.Cut(c.Value, "=")
		return statesValue && strings.HasPrefix(other.Value, key+"=")
	case User: // a user has one number, and hardly ever two names
		_, isNumber := c.Number()
		_, otherIsNumber := other.Number()
		return isNumber == otherIsNumber
	case Container:
		return true
	}
	return c.excludes(other)
}

// isUnitOfProcesses reports whether a name or a pattern can only be that of a unit which is no slice.
func isUnitOfProcesses(name string) bool {
	suffix := path.Ext(name)
	return suffix != ".slice" && slices.Contains(unitTypes, suffix)
}
