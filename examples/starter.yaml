# A start for your own site. As it is, it also runs as a lab:
#   parley check -f parley.yaml
#   sudo parley lab up -f parley.yaml
# An editor can check the keys as you type, by the output of "parley schema".

kind: topology
version: 1
name: site
# mode: observe            # count, and show what would be limited, but enforce nothing
peak_load: 90%             # how much of each NIC and link is handed out; the rest keeps queues short
forwarding: normal         # the switches forward; with ecmp, Parley does
switches:                  # "parley discover" lists those that are connected
  - {name: tor1, dpid: 1}
  - {name: tor2, dpid: 2}
links:                     # from one switch:port to another
  - {from: "tor1:51", to: "tor2:51", rate: 100Mbit}
racks:
  - name: r1
    switch: tor1           # with no OpenFlow switch, state "rate: 10Gbit" instead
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
services:                  # the first that matches takes a packet; the rest goes to "default"
  - name: storage
    description: Reads and writes of the file system
    match: [{port: 5201}]  # also protocol, address, peer, local_port, peer_port and dscp
    rack:                  # its share of each rack's links; "machine" and "fabric" are the other scopes
      floor: 60Mbit        # guaranteed whatever the others send, and theirs while it is idle
  - name: batch
    description: Backups, and all else that can wait
    match: [{port: 5202}]
    rack:
      max: 80Mbit          # never more than this
      weight: 1            # its part of what is left
