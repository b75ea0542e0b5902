version: "2"

run:
  build-tags: [guest]

linters:
  enable:
    - bodyclose
    - depguard
    - errorlint
    - gocritic
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    misspell:
      ignore-rules: [ect]
    depguard:
      rules:
        deciding-code-does-no-io:
          files:
            - "**/allocator/**"
            - "**/controller/internal/pacing/**"
            - "**/controller/internal/promise/**"
            - "**/controller/internal/roster/**"
            - "**/controller/internal/simulator/**"
            - "**/controller/internal/site/**"
            - "**/document/**"
            - "**/hostagent/internal/audit/**"
            - "**/hostagent/internal/htb/**"
            - "**/hostagent/internal/feedback/**"
            - "**/hostagent/internal/limiter/**"
            - "**/internal/loop/**"
            - "**/internal/report/insight/**"
            - "**/internal/solver/**"
            - "**/internal/strict/**"
            - "**/lab/internal/wiring/**"
            - "**/latency/**"
            - "**/policy/**"
            - "**/switchagent/internal/pipeline/**"
            - "**/topology/**"
            - "**/units/**"
            - "!**/internal/loop/packet/parse.go" # it only splits addresses
            - "!$test"
          deny:
            - {pkg: os, desc: I/O stays at the rim}
            - {pkg: net$, desc: I/O stays at the rim}
            - {pkg: net/http, desc: I/O stays at the rim}
            - {pkg: log, desc: return it to the caller}
            - {pkg: go.etcd.io, desc: I/O stays at the rim}
            - {pkg: google.golang.org/grpc, desc: I/O stays at the rim}
            - {pkg: github.com/vishvananda, desc: I/O stays at the rim}
            - {pkg: github.com/cilium/ebpf, desc: I/O stays at the rim}
  exclusions:
    presets:
      - std-error-handling

formatters:
  enable:
    - gofmt
    - goimports
  settings:
    misspell:
      ignore-rules: [ect]
    goimports:
      local-prefixes:
        - github.com/parley-sdn/parley
