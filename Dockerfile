# One image for every part of docker-compose.yml. Where no registry can be reached, scripts/base-image makes a base.
ARG BASE_IMAGE=debian:12-slim
ARG GO_IMAGE=golang:1.26

FROM ${GO_IMAGE} AS build
# If set, the binary is bin/parley as it stands, and this image needs no Go.
ARG PREBUILT=
ARG GOPROXY
WORKDIR /src
COPY . .
RUN if [ -n "$PREBUILT" ]; then cp bin/parley /parley; else CGO_ENABLED=0 go build -buildvcs=false -o /parley ./cmd/parley; fi

FROM ${BASE_IMAGE}
COPY scripts/install-packages deploy/compose/packages /tmp/
RUN xargs /tmp/install-packages </tmp/packages && rm -rf /tmp/* /var/lib/apt/lists/*
COPY deploy/compose/ examples/starter.yaml /site/
COPY --from=build /parley /usr/local/bin/parley
CMD ["parley", "--help"]
