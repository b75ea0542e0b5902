package controller

import (
	"context"
	"log/slog"
	"net"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/controller/internal/site"
	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/internal/wire"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// agents serves the streams of all host agents.
type agents struct {
	agentpb.UnimplementedControllerServer
	log   *slog.Logger
	inbox *inbox

	mu     sync.Mutex // also held while posting a report, so that a replaced link cannot
	policy *policy.Policy
	links  map[string]*link
}

func (a *agents) serve(ctx context.Context, listener net.Listener) error {
	server := grpc.NewServer(grpc.WaitForHandlers(true), grpc.KeepaliveParams(keepalive.ServerParameters{Time: wire.Patience, Timeout: wire.Patience}))
	agentpb.RegisterControllerServer(server, a)
	defer server.Stop()
	defer context.AfterFunc(ctx, server.Stop)()
	if err := server.Serve(listener); ctx.Err() == nil {
		return err
	}
	return nil
}

// Attach implements agentpb.ControllerServer.
func (a *agents) Attach(stream agentpb.Controller_AttachServer) error {
	report, err := stream.Recv()
	if err != nil {
		return err
	}
	ctx, end := context.WithCancelCause(stream.Context())
	defer end(nil)
	l := &link{host: report.GetHost(), version: clip(report.GetVersion(), 64), since: time.Now(), end: end, posted: newSignal()}
	if err := a.add(l); err != nil {
		return err
	}
	a.log.Info("agent attached", "host", l.host)
	go func() { // ends with the stream, when Attach returns
		for first := true; ; first = false {
			a.post(l, report, first)
			var err error
			if report, err = stream.Recv(); err != nil {
				end(err)
				return
			}
		}
	}()
	err = l.send(ctx, stream)
	a.remove(l)
	a.log.Info("agent detached", "host", l.host, "reason", status.Convert(err).Message())
	return err
}

func (a *agents) add(l *link) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := a.check(l.host); err != nil {
		return err
	}
	if old := a.links[l.host]; old != nil {
		l.replaced, l.contested = true, old.replaced && time.Since(old.since) < wire.Patience
		old.end(status.Errorf(codes.Aborted, "another agent has attached as %s", l.host))
	}
	a.links[l.host] = l
	return nil
}

func (a *agents) check(host string) error {
	switch {
	case a.policy == nil:
		return status.Error(codes.Unavailable, "the controller has not read its documents yet")
	case a.policy.Topology.Host(host) != nil:
		return nil
	}
	return status.Errorf(codes.NotFound, "no topology has a host %.100q%s", host, strict.Suggest(host, a.policy.Topology.HostNames()))
}

func (a *agents) remove(l *link) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.links[l.host] == l {
		delete(a.links, l.host)
		l.report.Attached, l.report.Contested = false, false
		a.inbox.report(l.host, l.report, true)
	}
}

func (a *agents) post(l *link, r *agentpb.Report, first bool) {
	report := site.Report{
		At: time.Now(), Attached: true, Shaping: r.GetShaping(), Problem: clip(r.GetProblem(), 1000),
		Version: l.version, Contested: l.contested && time.Since(l.since) < wire.Patience,
		Usage: make(map[lane.ID]lane.Usage, len(r.GetUsage())),
	}
	for _, u := range r.GetUsage() {
		if direction := u.GetLane().GetDirection(); direction == agentpb.Direction_DIRECTION_TX || direction == agentpb.Direction_DIRECTION_RX {
			report.Usage[wire.ToLane(l.host, u.GetLane())] = lane.Usage{Rate: units.Rate(max(u.GetRateBps(), 0)), Hungry: u.GetHungry()}
		}
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.links[l.host] == l {
		l.report = report
		a.inbox.report(l.host, report, first || r.GetUrgent())
	}
}

// setPolicy sends away the agents of hosts that have left the topology.
func (a *agents) setPolicy(p *policy.Policy) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.policy = p
	for host, l := range a.links {
		if err := a.check(host); err != nil {
			l.end(err)
		}
	}
}

// grant passes an outcome to the rack's agents: to all, or to those for whom it changes something.
func (a *agents) grant(configs *site.Configs, o *site.Outcome, all bool) {
	byHost := map[string]map[lane.ID]units.Rate{}
	for id, rate := range o.Grants {
		if byHost[id.Host] == nil {
			byHost[id.Host] = map[lane.ID]units.Rate{}
		}
		byHost[id.Host][id] = rate
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, h := range o.Of.Hosts {
		if l := a.links[h.Name]; l != nil {
			l.post(&order{configs, byHost[h.Name]}, all)
		}
	}
}

// clip bounds what an agent can put into the status.
func clip(text string, length int) string {
	return strings.ToValidUTF8(text[:min(len(text), length)], "")
}
