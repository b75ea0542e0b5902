# A whole site on one machine. "docker compose up --build", then open http://127.0.0.1:7680/.
# It has no TLS and no tokens, so its ports are published on loopback only.
version: "2.4"

x-part: &part
  image: parley-site
  init: true
  stop_grace_period: 3s
  depends_on: [policy]

x-etcd: &etcd
  <<: *part
  command: /site/etcd
  networks: [management]

x-host: &host
  <<: *part
  cap_add: [NET_ADMIN, SYS_ADMIN]

services:
  policy:
    image: parley-site
    build:
      context: .
      network: host
      args: [BASE_IMAGE, GO_IMAGE, PREBUILT, GOPROXY]
    command: sh -c 'until parley apply -f /site/starter.yaml --server 172.30.76.11:7680; do sleep 1; done'
    networks: [management]

  etcd1: {<<: *etcd, hostname: etcd1}
  etcd2: {<<: *etcd, hostname: etcd2}
  etcd3: {<<: *etcd, hostname: etcd3}

  controller1:
    <<: *part
    hostname: controller1
    command: /site/controller
    networks: {management: {ipv4_address: 172.30.76.11}}
    ports: ["127.0.0.1:${PARLEY_PORT:-7680}:7680"]
  controller2:
    <<: *part
    hostname: controller2
    command: /site/controller
    networks: {management: {ipv4_address: 172.30.76.12}}
    ports: ["127.0.0.1:${PARLEY_PORT2:-7682}:7680"]

  switches:
    <<: *part
    command: /site/switches
    cap_add: [NET_ADMIN]
    devices: [/dev/net/tun]
    networks: [management, cable1, cable2, cable3]

  h11: {<<: *host, hostname: h11, command: /site/host 1 10.0.1.1, networks: [management, cable1]}
  h12: {<<: *host, hostname: h12, command: /site/host 2 10.0.1.2, networks: [management, cable2]}
  h21: {<<: *host, hostname: h21, command: /site/host 3 10.0.2.1, networks: [management, cable3]}

# A cable joins one host to the switches. Its addresses only tell each end which interface it is.
networks:
  management: {ipam: {config: [{subnet: 172.30.76.0/24, ip_range: 172.30.76.128/25, gateway: 172.30.76.1}]}}
  cable1: {ipam: {config: [{subnet: 172.30.77.0/29}]}}
  cable2: {ipam: {config: [{subnet: 172.30.78.0/29}]}}
  cable3: {ipam: {config: [{subnet: 172.30.79.0/29}]}}
