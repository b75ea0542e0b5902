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

const (
	roundEvery = time.Second
	beatEvery  = roundEvery / site.Beats
	// breather follows each round, so that a storm of urgent reports shares a few.
	// It grows with the racks that each round involves.
	breather, breatherPerRack = 10 * time.Millisecond, time.Millisecond
)

// loop is the state that only the goroutine of Run touches.
type loop struct {
	*Controller
	state      store.State
	assignment *assignment
	site       *site.Site
	configs    *site.Configs
	started    time.Time
	beat       int64  // the last that has come, counted from started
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
	for {
		next := l.started.Add(time.Duration(l.site.NextBeat(l.beat)) * beatEvery)
		if at := l.site.Deadline(time.Now()); !at.IsZero() && at.Before(next) {
			next = at
		}
		select {
		case <-time.After(time.Until(next)):
		case <-l.inbox.urgent:
		case <-ctx.Done():
			return
		}
		start := time.Now()
		l.round(ctx, start)
		l.rounds.Add(1)
		l.busy.Add(int64(time.Since(start)))
		pause := breather
		if p := l.state.Policy; p != nil && p.BoundsFabric() {
			pause = min(max(pause, breatherPerRack*time.Duration(len(p.Topology.Racks))), roundEvery/2)
		}
		time.Sleep(pause)
	}
}

func (l *loop) round(ctx context.Context, now time.Time) {
	last := l.beat
	l.beat = int64(now.Sub(l.started) / beatEvery)
	periodic, mail := l.beat/site.Beats > last/site.Beats, l.inbox.take()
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
	if l.assignment == nil {
		return
	}
	for host, letter := range mail.reports {
		l.site.Report(host, letter.body, letter.urgent)
	}
	for sender, digest := range mail.digests {
		if slices.Equal(digest.GetAddresses(), l.assignment.addresses) { // or else one of the two is about to catch up
			l.site.Hear(now, sender, digest)
		}
	}
	l.site.Beat(last, l.beat)
	if periodic {
		l.bumpEpoch(ctx)
	}
	l.enforce(now)

	v.site = l.site.Insight()
	if periodic {
		l.ledger, l.booked = l.ledger.Advance(v.site, min(now.Sub(l.booked), 2*roundEvery)), now
	}
	v.ledger = l.ledger
	v.switches, v.switchWarnings = l.site.Switches()
}

func (l *loop) enforce(now time.Time) {
	for _, o := range l.site.Round(now) {
		l.rackRounds.Add(1)
		l.agents.grant(now, o)
	}
	for _, plan := range l.site.Plans(now) {
		// A lone controller needs no role, and would take it from the owner of the next table.
		if l.config.Store.IsEmbedded() && len(l.state.Members) == 1 && plan.Policy.Topology.Forwarding.Table != 0 {
			plan.Epoch = 0
		}
		plan.ControlPort = l.controlPort()
		l.fleet.Set(plan.Switch.DPID, &plan)
	}
	l.peers.post(l.site.News(), func(reader string) *peerpb.Digest {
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
