package controller

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/controller/internal/site"
	"github.com/parley-sdn/parley/internal/identity"
	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/internal/wire"
	"github.com/parley-sdn/parley/units"
)

// reportsPerSecond is twice what an agent sends at most. One that sends more is read no faster.
const reportsPerSecond = 20

// agents serves the streams of all host agents.
type agents struct {
	agentpb.UnimplementedControllerServer
	log   *slog.Logger
	inbox *inbox

	mu    sync.Mutex // also held while posting a report, so that a replaced link cannot
	duty  *duty
	links map[string]*link
}

// A redirect ends a stream by naming the owner of its host's rack.
type redirect struct{ *agentpb.Update }

func (r redirect) Error() string { return "its rack belongs to " + r.GetOwner() }

// Attach implements agentpb.ControllerServer.
func (a *agents) Attach(stream agentpb.Controller_AttachServer) error {
	ctx, end := context.WithCancelCause(stream.Context())
	defer end(nil)
	l, added := &link{since: time.Now(), end: end, posted: newSignal()}, make(chan struct{})
	go func() { end(a.receive(ctx, stream, l, added)) }() // ends with the stream, when Attach returns

	var err error
	select {
	case <-added:
		a.log.Info("agent attached", "host", l.host)
		err = l.send(ctx, stream)
		a.log.Info("agent detached", "host", l.host, "reason", status.Convert(err).Message())
	case <-ctx.Done():
		err = context.Cause(ctx)
	case <-time.After(wire.Patience):
		err = status.Error(codes.DeadlineExceeded, "the first report is late")
	}
	if to, moved := errors.AsType[redirect](err); moved {
		return stream.Send(to.Update)
	}
	return err
}

func (a *agents) receive(ctx context.Context, stream agentpb.Controller_AttachServer, l *link, added chan<- struct{}) error {
	report, err := stream.Recv()
	if err != nil {
		return err
	}
	l.host, l.version, l.found = report.GetHost(), clip(report.GetVersion(), 64), map[lane.ID]units.Rate{}
	for _, g := range report.GetGrants() {
		l.found[wire.ToLane(l.host, g.GetLane())] = units.Rate(max(g.GetRateBps(), 0))
	}
	if err := authorize(ctx, identity.Host, l.host); err != nil {
		return err
	}
	if err := a.add(l); err != nil {
		return err
	}
	defer a.remove(l)
	close(added)
	for pace, first := rate.NewLimiter(reportsPerSecond, reportsPerSecond), true; err == nil; first = false {
		if a.post(l, report, first); pace.Wait(ctx) != nil {
			return context.Cause(ctx)
		}
		report, err = stream.Recv()
	}
	return err
}

func (a *agents) add(l *link) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := a.check(l.host); err != nil {
		return err
	}
	if old := a.links[l.host]; old != nil {
		l.replaced, l.contested = true, old.replaced && time.Since(old.since) < wire.Patience/2
		old.end(status.Errorf(codes.Aborted, "another agent has attached as %s", l.host))
	}
	a.links[l.host] = l
	return nil
}

func (a *agents) check(name string) error {
	if a.duty == nil {
		return status.Error(codes.Unavailable, "the controller has not read its documents yet")
	}
	t := a.duty.policy.Topology
	h := t.Host(name)
	if h == nil {
		return status.Errorf(codes.NotFound, "no topology has a host %.100q%s", name, strict.Suggest(name, a.duty.hostNames()))
	}
	switch owner := a.duty.Rack(h.Rack); owner {
	case a.duty.Self:
		return nil
	case "":
		return status.Errorf(codes.Unavailable, "this controller does not know who owns rack %s", h.Rack.Name)
	default:
		return redirect{&agentpb.Update{Epoch: a.duty.Epoch, Owner: a.duty.addressOf[owner], Controllers: a.duty.addresses}}
	}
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
		Usage: make(map[lane.ID]lane.Usage, len(r.GetUsage())), Found: l.found,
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

// assign sends away the agents of hosts that have left the topology, or gone to another controller.
func (a *agents) assign(d *duty) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.duty = d
	for host, l := range a.links {
		if err := a.check(host); err != nil {
			l.end(err)
		}
	}
}

// grant passes an outcome to the rack's agents: to all, or to those for whom it changes something.
func (a *agents) grant(o *site.Outcome, all bool) {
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
			l.post(&order{a.duty, o.Hold, byHost[h.Name]}, all)
		}
	}
}

// clip bounds what an agent can put into the status.
func clip(text string, length int) string {
	return strings.ToValidUTF8(text[:min(len(text), length)], "")
}
