# The lab of "parley demo": two senders share one uplink of 100Mbit.
# Try: sudo parley lab up -f examples/uplink.yaml
kind: topology
version: 1
name: uplink
peak_load: 90%
forwarding: normal
switches:
  - {name: tor1, dpid: 1}
  - {name: tor2, dpid: 2}
links:
  - {from: "tor1:51", to: "tor2:51", rate: 100Mbit}
racks:
  - name: r1
    switch: tor1
    hosts:
      - {name: h11, port: 1, rate: 200Mbit, addresses: [10.0.1.1]}
      - {name: h12, port: 2, rate: 200Mbit, addresses: [10.0.1.2]}
  - name: r2
    switch: tor2
    hosts:
      - {name: h21, port: 1, rate: 200Mbit, addresses: [10.0.2.1]}
---
kind: policy
version: 1
name: shares
services:
  - name: storage
    match: [{port: 5201}]
    rack: {floor: 60Mbit}
  - name: batch
    match: [{port: 5202}]
