# Two racks under two spines, with Parley's own forwarding, and a cap for the whole fabric.
kind: topology
version: 1
name: leaf-spine
switches:
  - {name: tor1, dpid: 1}
  - {name: tor2, dpid: 2}
  - {name: spine1, dpid: 0x65}
  - {name: spine2, dpid: 0x66}
links:
  - {from: "tor1:51", to: "spine1:1", rate: 50Mbit}
  - {from: "tor1:52", to: "spine2:1", rate: 50Mbit}
  - {from: "tor2:51", to: "spine1:2", rate: 50Mbit}
  - {from: "tor2:52", to: "spine2:2", rate: 50Mbit}
racks:
  - name: r1
    switch: tor1
    hosts:
      - {name: h11, port: 1, rate: 200Mbit, addresses: [10.0.1.1, "fd00::1:1"]}
  - name: r2
    switch: tor2
    hosts:
      - {name: h21, port: 1, rate: 200Mbit, addresses: [10.0.2.1, "fd00::2:1"]}
---
kind: policy
version: 1
name: tenants
services:
  - name: tenant
    match: [{port: 5202}]
    fabric: {tx: {max: 40Mbit}}
