package site

import (
	"maps"
	"slices"
	"time"

	"github.com/parley-sdn/parley/controller/internal/peerpb"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// Digest returns what another controller needs of this one. It comes after Plans.
func (s *Site) Digest(reader string) *peerpb.Digest {
	d := &peerpb.Digest{Epoch: s.roster.Epoch, Fingerprint: s.fingerprint}
	for _, r := range s.owned {
		if reader == s.roster.Leader && !r.claims.at.IsZero() && !r.claims.at.Before(r.gained) {
			d.Claims = append(d.Claims, r.claims.Claims)
		}
		if r.learning {
			continue
		}
		notice := &peerpb.Notice{Rack: r.Name, Unshaped: r.notice.GetUnshaped()}
		for _, ask := range r.notice.GetAsks() {
			if s.roster.Switch(s.switches[ask.GetDpid()].Switch) == reader {
				notice.Asks = append(notice.Asks, ask)
			}
		}
		d.Notices = append(d.Notices, notice)
	}
	for _, sw := range s.switches {
		if sw.isOwned() && !sw.counts.at.IsZero() {
			d.Counts = append(d.Counts, s.countsFor(reader, sw)...)
		}
	}
	if s.fabric.computed.Before(s.fabric.leading) || s.fabric.leading.IsZero() {
		return d
	}
	for _, r := range s.racks {
		if s.roster.Rack(r.Rack) == reader && r.shares.at.Equal(s.fabric.computed) {
			d.Shares, d.Starters = append(d.Shares, r.shares.Shares), s.fabric.starters
		}
	}
	return d
}

// countsFor returns nothing if the reader has no rack at the switch.
func (s *Site) countsFor(reader string, sw *switchState) (some []*peerpb.Counts) {
	c := &peerpb.Counts{Dpid: sw.DPID, Stamp: sw.counts.stamp, Jumps: sw.counts.jumps}
	for _, r := range sw.racks {
		if s.roster.Rack(r.Rack) != reader {
			continue
		}
		some = []*peerpb.Counts{c}
		for _, h := range r.Hosts {
			for _, s := range sw.counts.usage.Of(h.Name) {
				c.Usage = append(c.Usage, fromLane(s.ID, s.Usage))
			}
		}
	}
	return some
}

// Hear takes another controller's digest, as far as that speaks of what is its own. Both must know the same members.
func (s *Site) Hear(now time.Time, sender string, d *peerpb.Digest) {
	owns := func(owner, name string) *rack {
		if r := s.racks[name]; r != nil && s.roster.Rack(r.Rack) == owner {
			return r
		}
		return nil
	}
	for _, notice := range d.GetNotices() {
		if r := owns(sender, notice.GetRack()); r != nil {
			s.note(now, r, notice)
		}
	}
	for _, c := range d.GetCounts() {
		if sw := s.switches[c.GetDpid()]; sw != nil && s.roster.Switch(sw.Switch) == sender && c.GetStamp() != sw.counts.stamp {
			if c.GetJumps() != sw.counts.jumps || sw.counts.at.IsZero() {
				sw.alert()
			}
			samples := make([]lane.Sample, len(c.GetUsage()))
			for i, l := range c.GetUsage() {
				samples[i] = lane.Sample{ID: toLane(l), Usage: lane.Usage{Rate: units.Rate(max(l.GetRateBps(), 0)), Hungry: l.GetHungry()}}
			}
			sw.counts = counts{at: now, usage: lane.Sum(samples), stamp: c.GetStamp(), jumps: c.GetJumps()}
		}
	}
	if d.GetFingerprint() != s.fingerprint || !s.policy.BoundsFabric() {
		return
	}
	for _, c := range d.GetClaims() {
		if r := owns(sender, c.GetRack()); r != nil && s.areSound(c.GetBranches(), c.GetRatesBps(), c.GetLimited()) {
			s.claim(now, r, c)
		}
	}
	if sender != s.roster.Leader || len(d.GetShares()) == 0 {
		return
	}
	for _, cut := range d.GetShares() {
		known := !slices.ContainsFunc(cut.GetCauses(), func(cause uint32) bool { return int(cause) > len(s.policy.Services) })
		if r := owns(s.roster.Self, cut.GetRack()); r != nil && known && s.areSound(cut.GetBranches(), cut.GetRatesBps(), cut.GetCauses()) {
			s.share(now, r, cut)
		}
	}
	if s.areLeaves(slices.Sorted(maps.Keys(d.GetStarters()))) {
		s.start(d.GetStarters())
	}
}

func (s *Site) areSound(branches []uint32, rates []int64, parallel []uint32) bool {
	return s.areLeaves(branches) && len(rates) == len(branches) && len(parallel) == len(branches) && !slices.ContainsFunc(rates, func(r int64) bool { return r < 0 })
}

func fromLane(id lane.ID, u lane.Usage) *peerpb.Lane {
	return &peerpb.Lane{Host: id.Host, Service: id.Service, Strangers: id.Strangers, RateBps: int64(u.Rate), Hungry: u.Hungry}
}

func toLane(l *peerpb.Lane) lane.ID {
	return lane.ID{Host: l.GetHost(), Service: l.GetService(), Direction: policy.RX, Strangers: l.GetStrangers()}
}
