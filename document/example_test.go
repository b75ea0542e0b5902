package document_test

import (
	"fmt"
	"log"

	"github.com/parley-sdn/parley/document"
)

func ExampleRead() {
	docs, err := document.Read(document.File{Name: "site.yaml", Data: []byte(`kind: topology
version: 1
---
kind: policy
version: 1
name: shares
`)})
	if err != nil {
		log.Fatal(err)
	}
	for _, doc := range docs {
		fmt.Println(doc.Kind, doc.Name)
	}
	// Output:
	// topology default
	// policy shares
}
