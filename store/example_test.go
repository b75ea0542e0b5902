package store_test

import (
	"context"
	"fmt"
	"os"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/store"
)

// This stores a topology in an embedded etcd, and reads the history.
func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "parley")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	s, err := store.Embed(ctx, dir, "")
	if err != nil {
		panic(err)
	}
	defer s.Close()

	const text = "{kind: topology, version: 1, name: lab, racks: [{name: r1, rate: 100Mbit, hosts: [{name: h1, rate: 1Gbit}]}]}"
	docs, err := document.Read(document.File{Name: "lab.yaml", Data: []byte(text)})
	if err != nil {
		panic(err)
	}
	if _, err := s.Apply(ctx, store.Change{Put: docs, Terms: store.Terms{Author: "ada"}}); err != nil {
		panic(err)
	}

	history, err := s.History(ctx)
	if err != nil {
		panic(err)
	}
	for _, record := range history {
		fmt.Println(record.Number, record.Cause, record.Author, record.Documents[0].ID)
	}
	// Output: 1 apply ada topology/lab
}
