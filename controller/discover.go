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

const (
	// probeAttempts is how often the probes are sent, since one may be lost.
	probeAttempts = 2
	// probeWait is the time that hosts and switches get to answer the probes.
	probeWait = 500 * time.Millisecond
	// stepTimeout keeps a controller that hangs from blocking discovery for ever.
	stepTimeout = time.Minute
	// localUnicast is the first byte of an Ethernet address that is locally administered, and not multicast.
	localUnicast = 0x02
)

// Discover has each controller probe its switches for links, and for hosts with addresses in scan.
func (c *Controller) Discover(ctx context.Context, scan []netip.Prefix) (api.Network, error) {
	if !c.discovering.TryLock() {
		return api.Network{}, errors.New("another discovery is running")
	}
	defer c.discovering.Unlock()
	prober := newProber()

	found := discovery.Findings{Speeds: map[uint64]map[uint32]units.Rate{}}
	others := c.peers.all()
	runStep := func(step discovery.Step) error {
		request := &peerpb.ProbeStep{Prober: prober[:], Step: uint32(step), Scan: wire.FromPrefixes(scan)}
		answers, err := c.probeAll(ctx, others, request)
		addFindings(&found, answers)
		return err
	}
	err := runStep(discovery.Listen)
	for attempt := 0; attempt < probeAttempts && err == nil && ctx.Err() == nil; attempt++ {
		err = runStep(discovery.Send)
		time.Sleep(probeWait)
	}
	canceled := ctx.Err()
	finishErr := runStep(discovery.Finish)
	err = errors.Join(err, canceled, finishErr)
	known := new(topology.Topology)
	if p := c.Policy(); p != nil {
		known = p.Topology
	}
	return discovery.Assemble(found.Speeds, found.Sightings, known), err
}

func newProber() (p discovery.Prober) {
	rand.Read(p[:])
	p[0] = localUnicast
	return p
}

// probeAll runs one step of a discovery on this controller and on the others. It goes on even if
// ctx has ended, because the last step must remove the discovery's flows from the switches.
func (c *Controller) probeAll(ctx context.Context, others []*peer, request *peerpb.ProbeStep) ([]*peerpb.Probed, error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), stepTimeout)
	defer cancel()
	own, err := c.probe(request)
	answers := []*peerpb.Probed{own}
	for _, other := range others {
		answer, failure := other.Probe(ctx, request)
		answers = append(answers, answer)
		if failure != nil {
			err = errors.Join(err, fmt.Errorf("controller %s: %s", other.Name, status.Convert(failure).Message()))
		}
	}
	return answers, err
}

// addFindings merges the controllers' answers into found. It skips those that are nil or empty.
func addFindings(found *discovery.Findings, answers []*peerpb.Probed) {
	for _, answer := range answers {
		var some discovery.Findings
		if json.Unmarshal(answer.GetFindings(), &some) == nil {
			maps.Copy(found.Speeds, some.Speeds)
			found.Sightings = append(found.Sightings, some.Sightings...)
		}
	}
}

// Probe implements peerpb.PeerServer.
func (p *peers) Probe(ctx context.Context, step *peerpb.ProbeStep) (*peerpb.Probed, error) {
	if err := authorize(ctx, identity.Controller, ""); err != nil {
		return nil, err
	}
	return p.controller.probe(step)
}

// probe runs one step of a discovery on this controller's switches. A switch that no topology
// lists has no owner, so the controller that runs the fabric loop probes it.
func (c *Controller) probe(step *peerpb.ProbeStep) (*peerpb.Probed, error) {
	scan, err := discovery.ParseScan(step.GetScan())
	assigned := c.view.Load().assignment
	if err != nil || len(step.GetProber()) != len(discovery.Prober{}) || assigned == nil {
		return nil, status.Error(codes.FailedPrecondition, "the controller is not ready, or the probe is malformed")
	}
	takesUnlisted := func(dpid uint64) bool {
		hasDPID := func(sw *topology.Switch) bool { return sw.DPID == dpid }
		return assigned.Leader == assigned.Self && !slices.ContainsFunc(assigned.policy.Topology.Switches, hasDPID)
	}
	found, err := c.fleet.Probe(discovery.Step(step.GetStep()), discovery.Prober(step.GetProber()), scan, takesUnlisted)
	findings, _ := json.Marshal(found) // it has nothing that could fail
	return &peerpb.Probed{Findings: findings}, err
}
