package strict

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// ListHint returns a clause that shows how to give a key several values.
func ListHint(key string, items []string) string {
	var written []string
	for _, item := range items {
		if strings.ContainsAny(item, ":*") { // these can mean something to YAML
			item = strconv.Quote(item)
		}
		written = append(written, item)
	}
	return fmt.Sprintf("; write a list, as in %s: [%s]", key, strings.Join(written, ", "))
}

// hintForStrayItem returns a ListHint if an unknown key is really an item of a list with no brackets, and else nothing.
// YAML reads {port: 80,443} as a port of 80, and a key 443 with no value.
func (f Fields) hintForStrayItem(key string, valid []string) string {
	isRule := slices.Contains(valid, "local_port") // elsewhere, few keys take a list
	if !isRule || f.node.Style&yaml.FlowStyle == 0 {
		return ""
	}
	var listKey string
	var items []string
	isStray := false
	for pair := range slices.Chunk(f.node.Content, 2) {
		name, value := pair[0], pair[1]
		isBareWord := value.ShortTag() == "!!null" && !slices.Contains(valid, name.Value)
		if isBareWord && len(items) > 0 && continuesList(items[0], name.Value, valid) {
			items = append(items, name.Value)
			isStray = isStray || name.Value == key
			continue
		}
		if isStray {
			break
		}
		listKey = name.Value
		items = nil
		if value.Kind == yaml.ScalarNode && value.Value != "" {
			items = []string{value.Value}
		}
	}
	if !isStray {
		return ""
	}
	return ListHint(listKey, items)
}

// continuesList tells a further item from another mistake, like those in {port: 80, tcp} and {user: a, port:80}.
func continuesList(first, word string, valid []string) bool {
	beforeColon, _, _ := strings.Cut(word, ":")
	return startsWithDigit(first) == startsWithDigit(word) && !slices.Contains(valid, beforeColon)
}

func startsWithDigit(text string) bool { return strings.IndexAny(text, "0123456789") == 0 }
