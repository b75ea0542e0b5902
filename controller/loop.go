package controller

import (
	"context"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/parley-sdn/parley/controller/internal/peerpb"
	"github.com/parley-sdn/parley/controller/internal/site"
	"github.com/parley-sdn/parley/internal/report/insight"
	"github.com/parley-sdn/parley/store"
)

// A pause follows each round, so that a storm of urgent reports shares a few rounds.
// With a fabric limit, one report may move every rack, and the pause grows with their number.
const leastPause, pausePerRack, longestPause = 10 * time.Millisecond, time.Millisecond, site.RoundPeriod / 2

// loop is the state that only the goroutine of Run touches.
type loop struct {
	*Controller
	state      store.State
	assignment *assignment
	site       *site.Site
	configs    *site.Configs
	started    time.Time
	join       func() // nil once it has been called
	// outranked holds the switches that have had a later master, with its generation, and leaseLost
	// says that a peer knows of a later epoch without this controller. A new epoch ends both.
	outranked    map[uint64]uint64
	leaseLost    bool
	bumpingEpoch atomic.Bool
	displaced    bool // a later process has taken its name

	ledger insight.Ledger
	booked time.Time // up to when the ledger counts
}

func (l *loop) run(ctx context.Context) {
	for next := l.started.Add(site.RoundPeriod); ; {
		select {
		case <-time.After(time.Until(next)):
		case <-l.inbox.urgent:
		case <-ctx.Done():
			return
		}
		start := time.Now()
		next = l.round(ctx, start)
		l.rounds.Add(1)
		l.busy.Add(int64(time.Since(start)))
		pause := leastPause
		if p := l.state.Policy; p != nil && p.BoundsFabric() {
			pause = min(max(pause, pausePerRack*time.Duration(len(p.Topology.Racks))), longestPause)
		}
		time.Sleep(pause)
	}
}

// round tells the site all that has come in, enforces what it decides, and returns when the next is due.
func (l *loop) round(ctx context.Context, now time.Time) (next time.Time) {
	mail := l.inbox.take()
	if l.review(mail) {
		l.assign(ctx, now)
	}
	for dpid, letter := range mail.readings {
		l.site.Read(dpid, letter.body, letter.urgent)
	}
	if l.join != nil && l.mayJoin(now) {
		l.join()
		l.join = nil
	}
	v := &view{self: l.self.Name, displaced: l.displaced, state: l.state, assignment: l.assignment}
	if own := l.config.TLS; own != nil && len(own.Certificates) > 0 && own.Certificates[0].Leaf != nil {
		v.expires = own.Certificates[0].Leaf.NotAfter
	}
	defer l.view.Store(v)
	for host, letter := range mail.reports {
		l.site.Report(host, letter.body, letter.urgent)
	}
	for sender, digest := range mail.digests {
		// If the two know different members, one of them is about to catch up.
		if l.assignment != nil && slices.Equal(digest.GetAddresses(), l.assignment.addresses) {
			l.site.Hear(now, sender, digest)
		}
	}
	result := l.site.Step(now)
	if l.assignment == nil {
		return result.Next
	}
	l.enforce(now, result)
	if result.IsPeriodic {
		l.bumpEpoch(ctx)
		l.ledger = l.ledger.Advance(result.Insight, min(now.Sub(l.booked), 2*site.RoundPeriod))
		l.booked = now
	}
	v.site = result.Insight
	v.ledger = l.ledger
	v.switches = result.Switches
	v.switchWarnings = result.SwitchWarnings
	return result.Next
}

func (l *loop) enforce(now time.Time, result site.Result) {
	for _, o := range result.Outcomes {
		l.rackRounds.Add(1)
		l.agents.grant(now, o)
	}
	for _, plan := range result.Plans {
		// A lone controller needs no role, and would take it from the owner of the next table.
		if l.config.Store.IsEmbedded() && len(l.state.Members) == 1 && plan.Policy.Topology.Forwarding.Table != 0 {
			plan.Epoch = 0
		}
		plan.ControlPort = l.controlPort()
		l.fleet.Set(plan.Switch.DPID, &plan)
	}
	l.peers.post(result.HasNews, func(reader string) *peerpb.Digest {
		digest := l.site.Digest(reader)
		digest.Addresses = l.assignment.addresses
		return digest
	})
}

// controlPort returns the TCP port to which agents connect, or 0.
func (l *loop) controlPort() uint16 {
	address, _ := netip.ParseAddrPort(l.config.Agents.Addr().String())
	return address.Port()
}
