# From the Parley paper: each of ten jobs gets at most 1Gbit of a machine, and
# all of them together at most 5Gbit of the rack.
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
  - name: jobs
    rack: {max: 5Gbit}
    services:
      - {name: job0, match: [{port: 9000}], machine: {max: 1Gbit}}
      - {name: job1, match: [{port: 9001}], machine: {max: 1Gbit}}
      - {name: job2, match: [{port: 9002}], machine: {max: 1Gbit}}
      - {name: job3, match: [{port: 9003}], machine: {max: 1Gbit}}
      - {name: job4, match: [{port: 9004}], machine: {max: 1Gbit}}
      - {name: job5, match: [{port: 9005}], machine: {max: 1Gbit}}
      - {name: job6, match: [{port: 9006}], machine: {max: 1Gbit}}
      - {name: job7, match: [{port: 9007}], machine: {max: 1Gbit}}
      - {name: job8, match: [{port: 9008}], machine: {max: 1Gbit}}
      - {name: job9, match: [{port: 9009}], machine: {max: 1Gbit}}
