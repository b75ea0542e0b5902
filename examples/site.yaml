# Two racks under a spine, and one rack with no OpenFlow switch, with every
# kind of share. Try: parley check -f examples/site.yaml
kind: topology
version: 1
name: site
peak_load: 90%
forwarding: normal
switches:
  - {name: tor1, dpid: 1}
  - {name: tor2, dpid: 2}
  - {name: spine1, dpid: 0x65}
links:
  - {from: "tor1:51", to: "spine1:1", rate: 100Mbit}
  - {from: "tor2:51", to: "spine1:2", rate: 100Mbit}
racks:
  - name: r1
    switch: tor1
    hosts:
      - {name: h11, port: 1, rate: 200Mbit, addresses: [10.0.1.1, "fd00::1:1"]}
      - {name: h12, port: 2, rate: 200Mbit, addresses: [10.0.1.2, "fd00::1:2"]}
  - name: r2
    switch: tor2
    hosts:
      - {name: h21, port: 1, rate: 200Mbit, addresses: [10.0.2.1, "fd00::2:1", 10.8.0.0/24]}
  - name: r3
    rate: 100Mbit
    hosts:
      - {name: h31, rate: 200Mbit, addresses: [10.0.3.1]}
---
kind: policy
version: 1
name: base
services:
  - name: dfs
    match:
      - {protocol: tcp, port: 8020}
    machine: {min: 20Mbit}
    rack: {min: 60Mbit, rx: {max: 80Mbit}}
    burst: 256kB
    services:
      - {name: hbase, match: [{peer: 10.8.0.0/24}], rack: {weight: 3}}
  - name: vms
    match: [{address: 10.8.0.0/16}]
    hosts: [r2, h11]
    rack: {max: 10Mbit}
    fabric: {max: 15Mbit}
    overrides:
      - {hosts: [h21], machine: {weight: 2}}
      - {hosts: [r1], rack: {max: 5Mbit}}
---
# A team divides its own share in a document of its own.
kind: policy
version: 1
name: storage-team
parent: dfs
services:
  - name: repair
    match: [{dscp: cs1}]
    rack: {max: 20Mbit}
