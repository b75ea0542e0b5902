package strict

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// Fields is a mapping whose keys have been checked.
type Fields struct {
	Value
	byKey map[string]Value
	// hinted holds the hints given for unknown keys, so that the same
	// mistake is not reported again as a missing key.
	hinted []string
}

// directedPortKey matches keys like "sport" and "dst_port", which people bring from firewall rules.
var directedPortKey = regexp.MustCompile(`^(s|d|src|dst|source|destination)[_-]?port$`)

// shareKeys are those of a share, which people write on the service itself.
var shareKeys = []string{"min", "floor", "max", "weight", "priority", "tx", "rx"}

// ruleKeyFor holds the key of a rule for each word that other tools have for it.
var ruleKeyFor = map[string]string{
	"uid": "user", "uid-owner": "user", "owner": "user", "username": "user",
	"fwmark": "mark", "label": "container_label", "service": "unit", "slice": "unit",
}

// Fields reads a mapping that may have the given keys and no others.
func (v Value) Fields(keys ...string) Fields {
	f := v.collectFields("; its keys are " + strings.Join(keys, ", "))
	for _, key := range slices.Sorted(maps.Keys(f.byKey)) {
		if !slices.Contains(keys, key) {
			hint := cmp.Or(f.hintForStrayItem(key, keys), hintForKey(key, keys))
			f.byKey[key].Refuse("unknown key %q in %s%s", key, v.label, hint)
			f.hinted = append(f.hinted, hint)
		}
	}
	return f
}

// hintForKey returns a clause that says what to write in place of an unknown key.
func hintForKey(key string, valid []string) string {
	// The nearest valid key would be "port", which means something else.
	if directedPortKey.MatchString(key) && slices.Contains(valid, "local_port") {
		return "; a rule holds for both directions, so write local_port for this host's side, or peer_port for the other"
	}
	if meant, isKnown := ruleKeyFor[key]; isKnown && slices.Contains(valid, meant) {
		return Suggest(meant, []string{meant})
	}
	if slices.Contains(shareKeys, key) && slices.Contains(valid, "machine") {
		return fmt.Sprintf("; it goes inside machine, rack or fabric, as in \"machine: {%s: ...}\"", key)
	}
	if name, value, hasColon := strings.Cut(key, ":"); hasColon && slices.Contains(valid, name) {
		return fmt.Sprintf("; YAML needs a space after the colon, as in \"%s: %s\"", name, value)
	}
	return Suggest(key, valid)
}

// AnyFields reads a mapping, whatever its keys.
func (v Value) AnyFields() Fields { return v.collectFields("") }

// collectFields reads a mapping. If v is something else, it refuses v with the advice appended.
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
	isMissing := f.Present() && !v.Present()
	if isMissing && !f.wasSuggested(key) {
		v.Refuse("missing %q in %s", key, f.label)
	}
	return v
}

// wasSuggested reports whether key has been offered in place of a mistyped one.
func (f Fields) wasSuggested(key string) bool {
	return slices.Contains(f.hinted, Suggest(key, []string{key}))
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
