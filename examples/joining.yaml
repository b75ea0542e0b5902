# A site that lists no host. Each agent is started with --rack, and tells its own speed and addresses.
kind: topology
version: 1
name: site
racks:
  - {name: r1, rate: 40Gbit, subnets: [10.0.1.0/24, "fd00:1::/64"]}
  - {name: r2, rate: 40Gbit, subnets: [10.0.2.0/24, "fd00:2::/64"]}
---
kind: policy
version: 1
name: base
services:
  - name: backup
    match: [{port: 873}]
    hosts: [r1]
    rack: {max: 2Gbit}
