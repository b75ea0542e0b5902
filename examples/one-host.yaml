# A policy for one host with no controller: sudo parley agent -f one-host.yaml
kind: policy
version: 1
name: host
services:
  - name: ssh
    match: [{port: 22}]
    machine: {floor: 5%}       # whatever the others do
  - name: backup
    match: [{unit: backup.service}]
    machine: {max: 10%}        # up and down
  - name: internet
    match: [{peer: outside}]   # beyond the host's own subnets
    machine: {rx: {max: 200Mbit}}
