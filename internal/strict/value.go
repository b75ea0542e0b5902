package strict

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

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

func resolve(n *yaml.Node) *yaml.Node {
	for n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	return n
}

// Present reports whether the value was written and is not null.
func (v Value) Present() bool { return v.node != nil }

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

// Fields is a mapping whose keys have been checked.
type Fields struct {
	Value
	byKey map[string]Value
	// hinted holds the keys offered for mistyped ones, so that the same
	// mistake is not reported again as a missing key.
	hinted []string
}

var wayPort = regexp.MustCompile(`^(s|d|src|dst|source|destination)[_-]?port$`)

// Fields reads a mapping that may have the given keys and no others.
func (v Value) Fields(keys ...string) Fields {
	f := v.collectFields("; its keys are " + strings.Join(keys, ", "))
	for _, key := range slices.Sorted(maps.Keys(f.byKey)) {
		if !slices.Contains(keys, key) {
			hint := Suggest(key, keys)
			if name, value, glued := strings.Cut(key, ":"); glued && slices.Contains(keys, name) {
				hint = fmt.Sprintf("; YAML needs a space after the colon, as in \"%s: %s\"", name, value)
			}
			if wayPort.MatchString(key) && slices.Contains(keys, "local_port") { // "port" is nearest, and means something else
				hint = "; a rule holds for both directions, so write local_port for this host's side, or peer_port for the other"
			}
			f.byKey[key].Refuse("unknown key %q in %s%s", key, v.label, hint)
			f.hinted = append(f.hinted, hint)
		}
	}
	return f
}

// AnyFields reads a mapping, whatever its keys.
func (v Value) AnyFields() Fields { return v.collectFields("") }

func (v Value) collectFields(advice string) Fields {
	f := Fields{Value: v, byKey: map[string]Value{}}
	if v.Present() && !f.collect(v.node) {
		v.Refuse("%s must be a mapping of keys to values%s", v.label, advice)
		f.node = nil
	}
	return f
}

// collect adds the pairs of a mapping, then those that it merges with "<<".
// Keys that f already has win.
func (f Fields) collect(mapping *yaml.Node) bool {
	if mapping.Kind != yaml.MappingNode {
		return false
	}
	var merged []Value
	lines := map[string]int{}
	for pair := range slices.Chunk(mapping.Content, 2) {
		key := resolve(pair[0]).Value
		v := f.value(pair[1], f.path(key), key)
		v.line = pair[0].Line
		if first, repeated := lines[key]; repeated {
			advice := ""
			if key == "kind" {
				advice = "; a line with --- must come between documents"
			}
			v.Refuse("duplicate key %q; it is also on line %d%s", key, f.offset+first, advice)
			continue
		}
		lines[key] = v.line
		if pair[0].ShortTag() == "!!merge" {
			merged = v.List()
		} else if _, taken := f.byKey[key]; !taken {
			f.byKey[key] = v
		}
	}
	for _, v := range merged {
		if !f.collect(v.node) {
			v.Refuse("only a mapping can be merged with <<")
		}
	}
	return true
}

func (f Fields) path(key string) string {
	if f.field == "" {
		return key
	}
	return f.field + "." + key
}

// Get returns the value at key, which may be absent.
func (f Fields) Get(key string) Value {
	if v, ok := f.byKey[key]; ok {
		return v
	}
	return Value{reader: f.reader, line: f.line, field: f.path(key), label: key}
}

// Require is Get for a key that must be there.
func (f Fields) Require(key string) Value {
	v := f.Get(key)
	if !v.Present() && f.Present() && !slices.Contains(f.hinted, Suggest(key, []string{key})) {
		v.Refuse("missing %q in %s", key, f.label)
	}
	return v
}

// NotNull is Get for a key that must have a value if it is written at all,
// because taking it as absent would widen what the document says.
func (f Fields) NotNull(key, advice string) Value {
	v, written := f.byKey[key]
	if written && !v.Present() {
		v.Refuse("%s has no value; %s", key, advice)
	}
	return f.Get(key)
}
