// Package hostagent is the machine shaper. It shapes what a host sends, with an
// eBPF classifier and an HTB tree, and meters what it receives, slowing the
// senders by feedback. A controller streams it the policy and the grants.
package hostagent

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/hostagent/internal/feedback"
	"github.com/parley-sdn/parley/hostagent/internal/machine"
	"github.com/parley-sdn/parley/hostagent/internal/shaper"
	"github.com/parley-sdn/parley/hostagent/internal/tc"
	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/internal/wire"
	"github.com/parley-sdn/parley/units"
)

// Config says where an agent runs.
type Config struct {
	Host        string   // its name in the topology
	Interface   string   // the one to shape
	Controllers []string // each host:port or unix:PATH; any one leads to the owner of the host's rack
	// TLS holds the host's certificate, and the authority of the controllers'. Unix sockets do without.
	TLS *tls.Config
	// Insecure lets controllers send an agent with no TLS on to an address beyond loopback.
	Insecure bool
	// ReplaceQdisc lets the agent replace a root qdisc that someone configured.
	ReplaceQdisc bool
	Metrics      net.Listener // serves /metrics, unless it is nil
	Log          *slog.Logger // slog.Default() if nil
}

// followUp is when a jump is reported again, to tell a new level from a climb.
const followUp = 250 * time.Millisecond

// Run shapes until ctx ends. The interface then keeps its limits for as long as
// grants last, so that a restart leaves no gap, and the static policy for good.
func Run(ctx context.Context, c Config) error {
	if len(c.Controllers) == 0 {
		return errors.New("an agent needs the address of a controller")
	}
	s, err := shaper.Open(c.Interface, c.ReplaceQdisc)
	if err != nil {
		return advise(err)
	}
	defer s.Close()

	log := cmp.Or(c.Log, slog.Default())
	a := &agent{log: log, shaper: s, uplink: newUplink(c, log), clock: newClock(), period: shaper.TickEvery, heard: make(chan feedback.Message, 1024), errands: make(chan func())}
	if a.teller, err = newTeller(ctx, c.Host, a.clock); err != nil {
		return err
	}
	defer a.teller.conn.Close()
	a.teller.configure(s.Config())

	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return s.Datapath.Samples(ctx, a.teller.tell) })
	group.Go(func() error { return s.Datapath.Feedback(ctx, a.listen) })
	group.Go(func() error {
		a.uplink.run(ctx)
		return nil
	})
	if c.Metrics != nil {
		group.Go(func() error {
			a.serveMetrics(ctx, c.Metrics)
			return nil
		})
	}
	a.run(ctx)
	return group.Wait()
}

func advise(err error) error {
	if errors.Is(err, tc.ErrForeignRoot) {
		return fmt.Errorf("%w; use --replace-qdisc to replace it", err)
	}
	return err
}

// Clean removes all that an agent put on an interface.
func Clean(name string) error { return shaper.Clean(name) }

type agent struct {
	log     *slog.Logger
	shaper  *shaper.Shaper
	uplink  *uplink
	teller  *teller
	clock   *clock
	guard   feedback.Guard // only listen uses it
	heard   chan feedback.Message
	errands chan func()

	accepted, refused atomic.Int64 // feedback
	waits             machine.Waits

	period     time.Duration // since the last tick
	last       *agentpb.Report
	nextReport time.Time
	following  bool  // the next report follows up on a jump
	refusal    error // of the last policy
}

func (a *agent) run(ctx context.Context) {
	ticker := time.NewTicker(a.period)
	defer ticker.Stop()
	for a.tick(time.Now()); ; {
		select {
		case m := <-a.heard:
			a.shaper.Hear(time.Now(), m)
		case update := <-a.uplink.updates:
			a.update(time.Now(), update)
		case errand := <-a.errands:
			errand()
		case <-ticker.C:
			a.tick(time.Now())
			if next := a.shaper.NextTick(); next != a.period {
				a.period = next
				ticker.Reset(next)
			}
		case <-ctx.Done():
			return
		}
	}
}

// listen passes on the feedback that is authentic and new, unless the agent is behind.
func (a *agent) listen(data []byte) {
	m, ok := feedback.Open(a.teller.identity.Load().key, data)
	if !ok || !a.guard.Admit(m, a.clock.now(), a.clock.origin.Load()) {
		a.refused.Add(1)
		return
	}
	a.accepted.Add(1)
	select {
	case a.heard <- m:
	default:
	}
}

func (a *agent) update(now time.Time, u *agentpb.Update) {
	a.clock.set(u.GetUnixNs())
	if u.GetConfig() != nil {
		if a.refusal = a.shaper.Configure(u.GetConfig()); a.refusal == nil {
			a.teller.configure(u.GetConfig())
		}
	}
	if u.GetHold() {
		a.shaper.Hold(now)
		return
	}
	grants := make(map[lane.ID]units.Rate, len(u.GetGrants()))
	for _, g := range u.GetGrants() {
		grants[wire.ToLane("", g.GetLane())] = units.Rate(g.GetRateBps())
	}
	a.shaper.Grant(now, grants)
}

func (a *agent) tick(now time.Time) {
	report, jumped := a.sample(now)
	if report.GetProblem() != a.last.GetProblem() && report.GetProblem() != "" {
		a.log.Error("cannot shape", "error", report.GetProblem())
	}
	if changed := report.GetShaping() != a.last.GetShaping(); changed {
		jumped = true
		if report.GetShaping() {
			a.log.Info("shaping", "capacity", units.Rate(a.shaper.Config().GetCapacityBps()).String())
		}
	}
	a.last = report
	if !jumped && now.Before(a.nextReport) {
		return
	}
	if report.Urgent = jumped || a.following; report.GetUrgent() {
		a.uplink.send(report, 0)
	} else {
		a.uplink.send(report, wire.UntilRoutine(a.clock.now()))
	}
	a.following, a.nextReport = jumped, now.Add(wire.Heartbeat-shaper.TickEvery/2)
	if jumped {
		a.nextReport = now.Add(followUp)
	}
}

func (a *agent) sample(now time.Time) (report *agentpb.Report, jumped bool) {
	granted, repairs := a.shaper.IsGranted(), a.shaper.Repairs
	a.shaper.RoundTrip = a.teller.roundTrip()
	usage, jumped, err := a.shaper.Tick(now)
	if a.shaper.Repairs > repairs {
		a.log.Warn("the interface, its qdisc or a filter had gone or changed, and is shaped anew")
	}
	if granted && !a.shaper.IsGranted() {
		a.log.Warn("no word from a controller; back to the static policy")
	}
	if err = cmp.Or(a.refusal, err); errors.Is(err, shaper.ErrStarting) {
		return &agentpb.Report{}, false
	} else if err != nil {
		return &agentpb.Report{Problem: advise(err).Error()}, false
	}
	a.waits = a.waits.After(a.period, a.shaper.Config(), usage)
	return wire.FromUsage(usage), jumped
}
