package controller

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/controller/internal/peerpb"
	"github.com/parley-sdn/parley/internal/credentials/identity"
	"github.com/parley-sdn/parley/internal/loop/discovery"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// Answers to probes may take this long, and a controller this long over a step.
const answersTake, stepTakes = 500 * time.Millisecond, time.Minute

// Discover has each controller probe its switches for links, and for hosts with addresses in scan.
func (c *Controller) Discover(ctx context.Context, scan []netip.Prefix) (api.Network, error) {
	if !c.discovering.TryLock() {
		return api.Network{}, errors.New("another discovery is running")
	}
	defer c.discovering.Unlock()
	prober := make([]byte, len(discovery.Prober{}))
	rand.Read(prober)
	prober[0] = 2 // local, and not multicast

	found, others := discovery.Findings{Speeds: map[uint64]map[uint32]units.Rate{}}, c.peers.all()
	take := func(step discovery.Step) error {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), stepTakes) // flows are removed whatever happens
		defer cancel()
		request := &peerpb.ProbeStep{Prober: prober, Step: uint32(step), Scan: wire.FromPrefixes(scan)}
		own, err := c.probe(request)
		answers := []*peerpb.Probed{own}
		for _, other := range others {
			answer, failure := other.Probe(ctx, request)
			answers = append(answers, answer)
			if failure != nil {
				err = errors.Join(err, fmt.Errorf("controller %s: %s", other.Name, status.Convert(failure).Message()))
			}
		}
		for _, answer := range answers {
			var some discovery.Findings
			if json.Unmarshal(answer.GetFindings(), &some) == nil {
				maps.Copy(found.Speeds, some.Speeds)
				found.Sightings = append(found.Sightings, some.Sightings...)
			}
		}
		return err
	}
	err := take(discovery.Listen)
	for round := 0; round < 2 && err == nil && ctx.Err() == nil; round++ { // a probe may be lost
		err = take(discovery.Send)
		time.Sleep(answersTake)
	}
	err = errors.Join(err, ctx.Err(), take(discovery.Finish))
	known := new(topology.Topology)
	if p := c.Policy(); p != nil {
		known = p.Topology
	}
	return discovery.Assemble(found.Speeds, found.Sightings, known), err
}

// Probe implements peerpb.PeerServer.
func (p *peers) Probe(ctx context.Context, step *peerpb.ProbeStep) (*peerpb.Probed, error) {
	if err := authorize(ctx, identity.Controller, ""); err != nil {
		return nil, err
	}
	return p.controller.probe(step)
}

// probe leaves the switches that no topology has to the controller of the fabric.
func (c *Controller) probe(step *peerpb.ProbeStep) (*peerpb.Probed, error) {
	scan, err := discovery.ParseScan(step.GetScan())
	d := c.view.Load().assignment
	if err != nil || len(step.GetProber()) != len(discovery.Prober{}) || d == nil {
		return nil, status.Error(codes.FailedPrecondition, "the controller is not ready, or the probe is malformed")
	}
	found, err := c.fleet.Probe(discovery.Step(step.GetStep()), discovery.Prober(step.GetProber()), scan, func(dpid uint64) bool {
		return d.Leader == d.Self && !slices.ContainsFunc(d.policy.Topology.Switches, func(sw *topology.Switch) bool { return sw.DPID == dpid })
	})
	findings, _ := json.Marshal(found) // it has nothing that could fail
	return &peerpb.Probed{Findings: findings}, err
}
