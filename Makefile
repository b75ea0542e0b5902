# Each target installs the Debian packages that it lacks, and says which.
LAB_PACKAGES := openvswitch-switch iproute2 ethtool iputils-ping iperf3
TEST_PACKAGES := chromium fonts-dejavu-core curl etcd-client
GENERATE_PACKAGES := clang llvm libbpf-dev linux-libc-dev protobuf-compiler

SUDO := $(if $(filter 0,$(shell id -u)),,sudo -E)
TOOLS := $(CURDIR)/bin/tools
export PATH := $(TOOLS):$(PATH):/usr/sbin:/sbin

# Labs measure real traffic, so packages are tested one at a time.
GO_TEST := PARLEY_REQUIRE_LAB=1 PARLEY_BINARY=$(CURDIR)/bin/parley go test -p 1 -count 1 -timeout 15m $(if $(SUDO),-exec '$(SUDO) env PATH=$(PATH)')

.PHONY: build demo mininet test bench lint generate lab-packages

build:
	CGO_ENABLED=0 go build -o bin/parley ./cmd/parley

demo: lab-packages build
	$(SUDO) bin/parley demo

mininet: build
	@scripts/install-packages $(LAB_PACKAGES) mininet

test: mininet
	@scripts/install-packages $(TEST_PACKAGES)
	@scripts/unpack-program $(TOOLS) prometheus promtool
	@scripts/unpack-program $(TOOLS) etcd-server etcd
	$(GO_TEST) ./...

bench: lab-packages build
	$(GO_TEST) -run '^$$' -timeout 1h -bench . ./...

lint:
	GOBIN=$(TOOLS) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
	go build ./...
	go vet ./...
	$(TOOLS)/golangci-lint run
	@scripts/install-packages flake8 mypy
	cd mininet && /usr/bin/flake8 && /usr/bin/mypy --cache-dir /dev/null .

# The committed output comes from the clang and protoc of Debian 12.
generate:
	@scripts/install-packages $(GENERATE_PACKAGES)
	GOBIN=$(TOOLS) go install google.golang.org/protobuf/cmd/protoc-gen-go@v1.36.12
	GOBIN=$(TOOLS) go install google.golang.org/grpc/cmd/protoc-gen-go-grpc@v1.6.2
	BPF2GO_CFLAGS="-O2 -Wall -Werror -I/usr/include/$$(uname -m)-linux-gnu" go generate ./...

lab-packages:
	@scripts/install-packages $(LAB_PACKAGES)
