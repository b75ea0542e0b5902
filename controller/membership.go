package controller

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/parley-sdn/parley/controller/internal/site"
	"github.com/parley-sdn/parley/store"
)

// review takes the news of who owns what, and reports whether the assignment must be worked out anew.
func (l *loop) review(mail mail) (changed bool) {
	if next := mail.state; next != nil {
		l.logChanges(*next)
		changed = next.Policy != l.state.Policy || next.Epoch != l.state.Epoch
		if next.Epoch != l.state.Epoch {
			l.leaseLost = false
			clear(l.outranked)
		}
		if next.Policy != nil && (next.Policy != l.state.Policy || next.Secret != l.state.Secret) {
			l.configs = site.NewConfigs(next.Policy, []byte(next.Secret))
		}
		named := slices.ContainsFunc(next.Members, func(m store.Member) bool { return m.Name == l.self.Name && m != l.self })
		if named && slices.Contains(l.state.Members, l.self) {
			l.config.Log.Warn("a later process has taken this controller's name; give each its own --name", "name", l.self.Name)
		}
		l.displaced = named && (l.displaced || slices.Contains(l.state.Members, l.self))
		l.state = *next
	}
	for dpid, letter := range mail.readings {
		if r := letter.body; r != nil && r.Outranked != nil && int64(*r.Outranked-l.state.Epoch) > 0 && l.outranked[dpid] != *r.Outranked {
			l.config.Log.Warn("a switch has had a later master, and is left to it", "dpid", fmt.Sprintf("%#x", dpid))
			l.outranked[dpid], changed = *r.Outranked, true
		}
	}
	for sender, digest := range mail.digests {
		if int64(digest.GetEpoch()-l.state.Epoch) > 0 && !slices.Contains(digest.GetAddresses(), l.self.Address) && slices.Contains(l.state.Members, l.self) && !l.leaseLost {
			l.config.Log.Warn("this controller's lease has ended, and its racks have gone to others", "says", sender)
			l.leaseLost, changed = true, true
		}
	}
	// The first controller waits for its own membership, rather than turn agents away.
	return changed && l.state.Policy != nil && (l.assignment != nil || slices.Contains(l.state.Members, l.self) || l.hasPeers())
}

func (l *loop) hasPeers() bool {
	return slices.ContainsFunc(l.state.Members, func(m store.Member) bool { return m.Name != l.self.Name })
}

// mayJoin keeps a controller from taking racks from others before the switches have found it.
func (l *loop) mayJoin(now time.Time) bool {
	const longestBackoff = 10 * time.Second // Open vSwitch tries every 8 s
	return l.state.Policy != nil && (!l.hasPeers() || l.site.HasAllSwitches() || now.Sub(l.started) > longestBackoff)
}

func (l *loop) assign(ctx context.Context, now time.Time) {
	before, state := l.assignment, l.state
	if l.leaseLost {
		state.Members = slices.DeleteFunc(slices.Clone(state.Members), func(m store.Member) bool { return m == l.self })
	}
	l.assignment = newAssignment(l.self, state, l.configs)
	owned := map[uint64]bool{}
	for _, sw := range state.Policy.Topology.Switches {
		if _, lost := l.outranked[sw.DPID]; lost {
			l.assignment.Disown(sw)
		}
		owned[sw.DPID] = l.assignment.Switch(sw) == l.assignment.Self
	}
	if before != nil {
		for _, sw := range before.policy.Topology.Switches {
			if !owned[sw.DPID] {
				l.fleet.Set(sw.DPID, nil)
			}
		}
	}
	l.fleet.SetTopology(state.Policy.Topology)
	l.site.Assign(now, state.Policy, l.assignment.Roster)
	l.agents.assign(l.assignment)
	l.peers.follow(ctx, state.Members)
}

// bumpEpoch asks etcd for an epoch that the switches will take. If this controller is merely behind, that tells it so.
func (l *loop) bumpEpoch(ctx context.Context) {
	for _, generation := range l.outranked {
		if l.bumpingEpoch.CompareAndSwap(false, true) {
			l.peers.running.Go(func() {
				defer l.bumpingEpoch.Store(false)
				_ = l.config.Store.Outrank(ctx, generation) // the next round tries again
			})
		}
	}
}

func (l *loop) logChanges(next store.State) {
	log := l.config.Log
	isNew := func(before, now error) bool { return now != nil && (before == nil || before.Error() != now.Error()) }
	if isNew(l.state.Outage, next.Outage) {
		log.Warn("cannot read the documents; any that are in force stay", "error", next.Outage)
	} else if l.state.Outage != nil && next.Outage == nil {
		log.Info("etcd is back")
	}
	if isNew(l.state.Rejected, next.Rejected) {
		log.Error("bad documents in etcd; the last good set stays in force", "error", next.Rejected)
	}
	if next.Policy != l.state.Policy {
		log.Info("documents in force", "revision", next.Revision, "racks", len(next.Policy.Topology.Racks), "services", len(next.Policy.Services))
	}
	if !slices.Equal(next.Members, l.state.Members) {
		var names []string
		for _, m := range next.Members {
			names = append(names, m.Name)
		}
		log.Info("controllers", "names", names, "epoch", next.Epoch)
	}
}
