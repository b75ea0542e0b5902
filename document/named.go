package document

import (
	"bytes"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/parley-sdn/parley/internal/strict"
)

// Named returns the text of a stored document in a form that can be applied again.
// If the document took its name from a route or an etcd key, the result states that name.
// Any other text, and one that cannot be read, comes back unchanged.
func Named(id ID, text string) string {
	docs, _ := Read(File{Data: []byte(text)})
	if len(docs) != 1 || docs[0].ID == id {
		return text
	}
	var root yaml.Node
	if err := yaml.Unmarshal([]byte(docs[0].Text), &root); err != nil {
		return text
	}
	setName(root.Content[0], id.Name)
	var named bytes.Buffer
	encoder := yaml.NewEncoder(&named)
	encoder.SetIndent(2)
	if err := encoder.Encode(&root); err != nil {
		return text
	}
	return named.String()
}

// setName puts a "name" at the end of a mapping, in place of any that it has.
func setName(mapping *yaml.Node, name string) {
	for i := 0; i < len(mapping.Content); i += 2 { // Keys and values alternate.
		if mapping.Content[i].Value == "name" {
			mapping.Content = append(mapping.Content[:i], mapping.Content[i+2:]...)
		}
	}
	key := &yaml.Node{Kind: yaml.ScalarNode, Value: "name"}
	value := &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: name}
	mapping.Content = append(mapping.Content, key, value)
}

// Parent returns the "parent" of a policy's text, or "".
func Parent(text string) string {
	var ignored Problems
	fields := strict.Parse(text, Place{}, &ignored).AnyFields()
	parent, _ := strict.Scalar(fields.Get("parent"), strict.Text)
	return strings.Trim(parent, "/")
}
