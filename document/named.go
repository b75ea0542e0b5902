package document

import (
	"bytes"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/parley-sdn/parley/internal/strict"
)

// Named returns a stored text in a form that can be applied again. One that took its name from a route or a key gains it.
func Named(id ID, text string) string {
	var root yaml.Node
	if docs, _ := Read(File{Data: []byte(text)}); len(docs) != 1 || docs[0].ID == id || yaml.Unmarshal([]byte(docs[0].Text), &root) != nil {
		return text
	}
	fields := root.Content[0]
	for i := 0; i < len(fields.Content); i += 2 {
		if fields.Content[i].Value == "name" { // it is empty, or wrong
			fields.Content = append(fields.Content[:i], fields.Content[i+2:]...)
		}
	}
	fields.Content = append(fields.Content, &yaml.Node{Kind: yaml.ScalarNode, Value: "name"}, &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: id.Name})
	var named bytes.Buffer
	encoder := yaml.NewEncoder(&named)
	encoder.SetIndent(2)
	if encoder.Encode(&root) != nil {
		return text
	}
	return named.String()
}

// Parent returns the "parent" of a policy's text, or "".
func Parent(text string) string {
	var ignored Problems
	parent, _ := strict.Scalar(strict.Parse(text, Place{}, &ignored).AnyFields().Get("parent"), strict.Text)
	return strings.Trim(parent, "/")
}
