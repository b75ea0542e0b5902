package topology_test

import (
	"fmt"
	"log"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/topology"
)

func ExampleLoad() {
	docs, err := document.Read(document.File{Name: "site.yaml", Data: []byte(`
kind: topology
version: 1
peak_load: 80%
racks:
  - {name: r1, rate: 40Gbit, hosts: [{name: h11, rate: 10Gbit}]}
`)})
	if err != nil {
		log.Fatal(err)
	}
	site, err := topology.Load(docs)
	if err != nil {
		log.Fatal(err)
	}
	host := site.Host("h11")
	fmt.Println(host.Capacity(), host.Rack.Capacity())
	// Output: 8Gbit 32Gbit
}
