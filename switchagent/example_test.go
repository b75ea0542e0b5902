package switchagent_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"net"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/switchagent"
)

// This holds one switch to a policy's static caps, and prints what its hosts send.
func ExampleFleet() {
	p, _, err := policy.Check(document.File{Data: []byte(`
kind: topology
version: 1
switches: [{name: tor, dpid: 1}]
racks: [{name: rack, switch: tor, hosts: [{name: h1, port: 1, rate: 1Gbit}]}]
---
kind: policy
version: 1
services: [{name: batch, match: [{port: 5202}], rack: {max: 80Mbit}}]`)})
	if err != nil {
		log.Fatal(err)
	}

	// The callback must not block, so a reading is dropped if the printer is behind.
	readings := make(chan *orders.Reading, 1)
	fleet := switchagent.NewFleet(slog.Default(), func(_ uint64, r *orders.Reading, _ bool) {
		select {
		case readings <- r:
		default:
		}
	})
	go func() {
		for r := range readings {
			if r == nil {
				fmt.Println("the switch is gone")
				continue
			}
			for _, sample := range r.Usage {
				fmt.Println(sample.Host, sample.Service, sample.Rate)
			}
		}
	}()

	tor := p.Topology.Switches[0]
	fleet.SetTopology(p.Topology)
	fleet.Set(tor.DPID, &orders.Plan{Policy: p, Switch: tor, Unshaped: map[string]bool{"h1": true}})

	listener, err := net.Listen("tcp", "127.0.0.1:6653")
	if err != nil {
		log.Fatal(err)
	}
	if err := fleet.Serve(context.Background(), listener); err != nil {
		log.Fatal(err)
	}
}
