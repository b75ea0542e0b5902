package strict

import (
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// mostInlineBytes is the length from which Inline leaves out the rest of a list or a mapping.
const mostInlineBytes = 200

// Inline returns a value on one line, with its keys and its words as they were written, like {port: [80, 443]}.
func (v Value) Inline() string {
	var text strings.Builder
	if v.Present() {
		writeInline(&text, v.node)
	}
	return text.String()
}

func writeInline(text *strings.Builder, n *yaml.Node) {
	n = resolve(n)
	switch {
	case n.Kind == yaml.MappingNode:
		text.WriteString("{")
		writeItems(text, n.Content, 2)
		text.WriteString("}")
	case n.Kind == yaml.SequenceNode:
		text.WriteString("[")
		writeItems(text, n.Content, 1)
		text.WriteString("]")
	case n.Style&^yaml.TaggedStyle != 0 || strings.ContainsAny(n.Value, ",[]{}\n"):
		text.WriteString(strconv.Quote(n.Value))
	default:
		text.WriteString(n.Value)
	}
}

// writeItems takes the items of a list one node at a time, and those of a mapping two at a time.
func writeItems(text *strings.Builder, nodes []*yaml.Node, nodesPerItem int) {
	for i := 0; i+nodesPerItem <= len(nodes); i += nodesPerItem {
		if i > 0 {
			text.WriteString(", ")
		}
		if text.Len() >= mostInlineBytes {
			text.WriteString("...")
			return
		}
		if nodesPerItem == 2 {
			text.WriteString(nodes[i].Value + ": ")
		}
		writeInline(text, nodes[i+nodesPerItem-1])
	}
}
