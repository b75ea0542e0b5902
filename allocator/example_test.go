package allocator_test

import (
	"fmt"
	"log"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// Two services want all they can get of a rack's link, of which 90 Mbit/s are handed out.
func ExampleAllocator_Allocate() {
	p, _, err := policy.Check(document.File{Name: "site.yaml", Data: []byte(`
kind: topology
version: 1
racks: [{name: r1, rate: 100Mbit, hosts: [{name: h11, rate: 1Gbit}]}]
---
kind: policy
version: 1
services:
  - {name: storage, match: [{port: 5201}], rack: {floor: 60Mbit}}
  - {name: batch, match: [{port: 5202}]}
`)})
	if err != nil {
		log.Fatal(err)
	}
	host := p.Topology.Host("h11")
	demands := []allocator.Demand{
		{Host: host, Service: p.Service("storage"), Direction: policy.TX, Rate: units.Unlimited},
		{Host: host, Service: p.Service("batch"), Direction: policy.TX, Rate: units.Unlimited},
	}
	allocations, err := new(allocator.Allocator).Allocate(p, demands)
	if err != nil {
		log.Fatal(err)
	}
	for i, a := range allocations {
		fmt.Printf("%s gets %v, limited by the %v\n", demands[i].Service.Path, a.Rate, a.Limit)
	}
	// Output:
	// storage gets 60Mbit, limited by the rack capacity (90Mbit)
	// batch gets 30Mbit, limited by the rack capacity (90Mbit)
}
