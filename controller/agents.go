package controller

import (
	"cmp"
	"errors"
	"log/slog"
	"net/netip"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/controller/internal/promise"
	"github.com/parley-sdn/parley/controller/internal/site"
	"github.com/parley-sdn/parley/internal/credentials/identity"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/units"
)

// reportsPerSecond is twice what an agent sends at most. One that sends more is read no faster.
const reportsPerSecond = 20

// agents serves the streams of all host agents.
type agents struct {
	agentpb.UnimplementedControllerServer
	log   *slog.Logger
	inbox *inbox

	mu         sync.Mutex // also held while posting a report, so that a replaced link cannot
	assignment *assignment
	links      map[string]*link
}

// A redirect ends a stream by naming the owner of its host's rack.
type redirect struct{ *agentpb.Update }

func (r redirect) Error() string { return "its rack belongs to " + r.GetOwner() }

// Attach implements agentpb.ControllerServer.
func (a *agents) Attach(stream agentpb.Controller_AttachServer) error {
	first, err := firstReport(stream)
	if err != nil {
		return err
	}
	l := newLink(stream, first)
	if err = authorize(stream.Context(), identity.Host, l.host); err == nil {
		err = a.add(l)
	}
	if to, moved := errors.AsType[redirect](err); moved {
		return stream.Send(to.Update)
	} else if err != nil {
		return err
	}
	a.log.Info("agent attached", "host", l.host)
	a.post(l, first, true)
	err = a.receive(l)
	a.remove(l)
	a.log.Info("agent detached", "host", l.host, "reason", status.Convert(err).Message())
	l.sending.Wait()
	if errors.As(err, new(redirect)) {
		return nil
	}
	return err
}

func firstReport(stream agentpb.Controller_AttachServer) (*agentpb.Report, error) {
	report, received := new(agentpb.Report), make(chan error, 1)
	go func() { received <- stream.RecvMsg(report) }() // ends with the stream
	select {
	case err := <-received:
		return report, err
	case <-time.After(wire.StaleAfter):
		return nil, status.Error(codes.DeadlineExceeded, "the first report is late")
	}
}

func (a *agents) receive(l *link) error {
	for pace := rate.NewLimiter(reportsPerSecond, reportsPerSecond); ; {
		report, err := l.stream.Recv()
		if err == nil && !pace.Allow() {
			err = pace.Wait(l.stream.Context())
		}
		if err = cmp.Or(l.ended(), err); err != nil {
			return err
		}
		a.post(l, report, false)
	}
}

func (a *agents) add(l *link) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := a.check(l.host); err != nil {
		return err
	}
	if old := a.links[l.host]; old != nil {
		l.replaced, l.contested = true, old.replaced && time.Since(old.since) < wire.StaleAfter/2
		old.end(status.Errorf(codes.Aborted, "another agent has attached as %s", l.host))
	}
	a.links[l.host] = l
	return nil
}

func (a *agents) check(name string) error {
	if a.assignment == nil {
		return status.Error(codes.Unavailable, "the controller has not read its documents yet")
	}
	t := a.assignment.policy.Topology
	h := t.Host(name)
	if h == nil {
		return status.Errorf(codes.NotFound, "no topology has a host %.100q%s", name, strict.Suggest(name, a.assignment.hostNames()))
	}
	switch owner := a.assignment.Rack(h.Rack); owner {
	case a.assignment.Self:
		return nil
	case "":
		return status.Errorf(codes.Unavailable, "this controller does not know who owns rack %s", h.Rack.Name)
	default:
		return redirect{&agentpb.Update{Epoch: a.assignment.Epoch, Owner: a.assignment.addressOf[owner], Controllers: a.assignment.addresses}}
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
	now := time.Now()
	report := site.Report{
		At: now, Attached: true, Shaping: r.GetShaping(), Problem: clip(r.GetProblem(), longestProblem),
		Version: l.version, Contested: l.contested && now.Sub(l.since) < wire.StaleAfter,
		Usage: l.report.Usage.Next(r), Health: toHealth(r.GetHealth()), Found: l.found,
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.links[l.host] == l {
		l.report = report
		a.inbox.report(l.host, report, first || r.GetUrgent())
		l.send(l.pacer.AfterReport(now))
	}
}

// assign sends away the agents of hosts that have left the topology, or gone to another controller.
func (a *agents) assign(d *assignment) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.assignment = d
	for host, l := range a.links {
		if err := a.check(host); err != nil {
			l.end(err)
		}
	}
}

// grant passes an outcome to the rack's agents.
func (a *agents) grant(now time.Time, o *site.Outcome) {
	grants := o.GrantList()
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, h := range o.Of.Hosts {
		if l := a.links[h.Name]; l != nil {
			l.send(l.pacer.AfterRound(&order{Assignment: a.assignment, Made: now, Hold: o.Hold, Grants: grants.Of(h.Name)}))
		}
	}
}

func toHealth(h *agentpb.Health) site.Health {
	health := site.Health{
		Capacity: units.Rate(h.GetCapacityBps()), CapacityCause: clip(h.GetCapacityCause(), longestProblem),
		UnseenTraffic: clip(h.GetUnseenTraffic(), longestProblem), FeedbackProblem: clip(h.GetFeedbackProblem(), longestProblem),
	}
	for _, u := range h.GetUnlisted()[:min(len(h.GetUnlisted()), wire.MostUnlisted)] {
		if address, err := netip.ParseAddr(u.GetAddress()); err == nil {
			health.Unlisted = append(health.Unlisted, promise.Unlisted{Service: u.GetService(), Rate: units.Rate(max(u.GetRateBps(), 0)), Address: address.WithZone("")})
		}
	}
	return health
}

// longestProblem is in bytes.
const longestProblem = 1000

// clip bounds what an agent can put into the status.
func clip(text string, length int) string {
	return strings.ToValidUTF8(text[:min(len(text), length)], "")
}
