package strict

import (
	"fmt"

	"go.yaml.in/yaml/v3"
)

// reader holds what all Values of one document share.
type reader struct {
	source   string
	offset   int // lines in the source before this document
	problems *Problems
}

// Value is a part of a document. It may be absent: a missing key, or a null.
// Reading an absent Value gives zero values and records no problem.
type Value struct {
	*reader
	node  *yaml.Node // nil if absent
	line  int
	field string // the path from the root
	label string // what messages call it
}

func (r *reader) value(n *yaml.Node, field, label string) Value {
	v := Value{reader: r, node: resolve(n), line: n.Line, field: field, label: label}
	if v.node.Kind == yaml.ScalarNode && v.node.ShortTag() == "!!null" {
		v.node = nil
	}
	return v
}

// resolve follows aliases to the node that they stand for.
func resolve(n *yaml.Node) *yaml.Node {
	for n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	return n
}

// Present reports whether the value was written and is not null.
func (v Value) Present() bool { return v.node != nil }

// IsMapping reports whether the value is a mapping, for a key that takes either that or a single value.
func (v Value) IsMapping() bool { return v.Present() && v.node.Kind == yaml.MappingNode }

// Place returns where the value is, or for an absent one where it belongs.
func (v Value) Place() Place {
	return Place{Source: v.source, Line: v.offset + v.line, Field: v.field}
}

// Refuse records a problem at the value.
func (v Value) Refuse(format string, args ...any) { v.problems.Add(v.Place(), format, args...) }

// List returns the items of a list. A lone value counts as a list of one.
func (v Value) List() []Value {
	if !v.Present() {
		return nil
	}
	if v.node.Kind != yaml.SequenceNode {
		return []Value{v}
	}
	items := make([]Value, 0, len(v.node.Content))
	for i, n := range v.node.Content {
		item := v.value(n, fmt.Sprintf("%s[%d]", v.field, i), v.label)
		if !item.Present() {
			item.Refuse("%s has an empty item", v.label)
			continue
		}
		items = append(items, item)
	}
	return items
}
