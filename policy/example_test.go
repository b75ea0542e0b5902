package policy_test

import (
	"fmt"
	"log"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/policy"
)

func ExampleCheck() {
	p, _, err := policy.Check(document.File{Name: "site.yaml", Data: []byte(`
kind: topology
version: 1
racks: [{name: r1, rate: 100Mbit, hosts: [{name: h11, rate: 1Gbit}]}]
---
kind: policy
version: 1
services:
  - name: dfs
    match: [{port: 8020}]
    services:
      - {name: hbase, match: [{peer: 10.8.0.0/24}], rack: {min: 20Mbit}}
`)})
	if err != nil {
		log.Fatal(err)
	}
	// A parent's guarantee is that of its children, and what matches nothing has a service too.
	view := p.OnRack(p.Topology.Rack("r1"))
	for _, service := range view.Services {
		fmt.Println(service.Path, view.Share(service, policy.TX).Guarantee)
	}
	// Output:
	// dfs 20Mbit
	// dfs/hbase 20Mbit
	// dfs/default 0
	// default 0
}
