package controller

import (
	"context"
	"net/netip"
	"time"

	"github.com/parley-sdn/parley/controller/internal/site"
	"github.com/parley-sdn/parley/internal/insight"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/store"
)

const (
	roundEvery = time.Second
	// breather follows each round, so that a storm of urgent reports shares a few.
	// It grows with the racks that each round involves.
	breather, breatherPerRack = 10 * time.Millisecond, time.Millisecond
)

// loop is the state that only the goroutine of Run touches.
type loop struct {
	*Controller
	state   store.State
	site    *site.Site
	configs *site.Configs
	ledger  insight.Ledger
	booked  time.Time // up to when the ledger counts
}

func (l *loop) run(ctx context.Context) {
	ticker := time.NewTicker(roundEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			l.round(time.Now(), true)
		case <-l.inbox.urgent:
			l.round(time.Now(), false)
		case <-ctx.Done():
			return
		}
		pause := breather
		if p := l.state.Policy; p != nil && p.BoundsFabric() {
			pause = min(max(pause, breatherPerRack*time.Duration(len(p.Topology.Racks))), roundEvery/2)
		}
		time.Sleep(pause)
	}
}

func (l *loop) round(now time.Time, periodic bool) {
	defer func() {
		l.rounds.Add(1)
		l.busy.Add(int64(time.Since(now)))
	}()
	mail, before, secret := l.inbox.take(), l.state.Policy, l.state.Secret
	if mail.state != nil {
		l.logChanges(*mail.state)
		l.state = *mail.state
	}
	p := l.state.Policy
	if p != before {
		l.site.SetPolicy(now, p)
		l.agents.setPolicy(p)
	}
	if p != nil && (p != before || secret != l.state.Secret) {
		l.configs = site.NewConfigs(p, []byte(l.state.Secret))
	}
	for host, letter := range mail.reports {
		l.site.Report(host, letter.body, letter.urgent)
	}
	for dpid, letter := range mail.readings {
		l.site.Read(dpid, letter.body, letter.urgent)
	}
	if p == nil {
		l.view.Store(&view{state: l.state})
		return
	}

	if periodic {
		l.site.Tick()
	}
	for _, o := range l.site.Round(now) {
		l.agents.grant(l.configs, o, periodic)
	}
	for _, plan := range l.site.Plans(now) {
		plan.ControlPort = l.controlPort()
		l.fleet.Set(plan.Switch.DPID, &plan)
	}
	if p != before && before != nil {
		l.release(before, p)
	}
	v := &view{state: l.state, site: l.site.Insight()}
	if periodic {
		l.ledger, l.booked = l.ledger.Advance(v.site, min(now.Sub(l.booked), 2*roundEvery)), now
	}
	v.ledger = l.ledger
	v.switches, v.switchWarnings = l.site.Switches()
	l.view.Store(v)
}

// controlPort returns the TCP port to which agents connect, or 0.
func (l *loop) controlPort() uint16 {
	address, _ := netip.ParseAddrPort(l.config.Agents.Addr().String())
	return address.Port()
}

// release lets go of the switches that have left the topology.
func (l *loop) release(before, p *policy.Policy) {
	kept := map[uint64]bool{}
	for _, s := range p.Topology.Switches {
		kept[s.DPID] = true
	}
	for _, s := range before.Topology.Switches {
		if !kept[s.DPID] {
			l.fleet.Set(s.DPID, nil)
		}
	}
}

func (l *loop) logChanges(next store.State) {
	log := l.config.Log
	isNew := func(before, now error) bool { return now != nil && (before == nil || before.Error() != now.Error()) }
	if isNew(l.state.Outage, next.Outage) {
		log.Warn("cannot read the documents; the last good set stays in force", "error", next.Outage)
	} else if l.state.Outage != nil && next.Outage == nil {
		log.Info("etcd is back")
	}
	if isNew(l.state.Rejected, next.Rejected) {
		log.Error("bad documents in etcd; the last good set stays in force", "error", next.Rejected)
	}
	if next.Policy != l.state.Policy {
		log.Info("documents in force", "revision", next.Revision, "racks", len(next.Policy.Topology.Racks), "services", len(next.Policy.Services))
	}
}
