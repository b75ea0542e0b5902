# The worked example of the Parley paper: in a rack with 9Gbit to hand out, the
# VMs together get at most 1Gbit, and the file system at least 6Gbit.
kind: topology
version: 1
racks:
  - name: rack
    rate: 10Gbit
    hosts:
      - {name: m1, rate: 10Gbit}
      - {name: m2, rate: 10Gbit}
---
kind: policy
version: 1
services:
  - name: dfs
    match: [{protocol: tcp, port: 8020}]
    rack: {min: 6Gbit}
  - name: vm
    match: [{address: 10.8.0.0/16}]
    rack: {max: 1Gbit}
