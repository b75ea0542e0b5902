package examples_test

import (
	"fmt"
	"log"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/examples"
	"github.com/parley-sdn/parley/policy"
)

// The embedded documents load like any file.
func Example() {
	p, _, err := policy.Check(document.File{Name: "uplink.yaml", Data: []byte(examples.Uplink)})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(p.Topology.HostNames())
	// Output: [h11 h12 h21]
}
