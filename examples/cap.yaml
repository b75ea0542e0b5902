# A policy for any topology: no rack sends more than 20Mbit to iperf3's port.
kind: policy
version: 1
name: cap
services:
  - name: iperf
    match: [{peer_port: 5201}]
    rack: {tx: {max: 20Mbit}}
