package site

import (
	"slices"
	"time"

	"github.com/parley-sdn/parley/controller/internal/peerpb"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// The protocol's Starters are the idle sender limits, and its Strangers the unmanaged senders.

// Digest returns what another controller needs of this one, as of the last Step.
func (s *Site) Digest(reader string) *peerpb.Digest {
	d := &peerpb.Digest{Epoch: s.roster.Epoch, Fingerprint: s.fabric.fingerprint}
	for _, r := range s.schedule.owned {
		if claims, exist := s.fabric.claimsToSend(r); exist && reader == s.roster.Leader {
			d.Claims = append(d.Claims, fromClaims(r.Name, claims))
		}
		if !r.learning {
			d.Notices = append(d.Notices, s.noticeFor(reader, r.Name))
		}
	}
	for _, sw := range s.network.switches {
		if c := s.countsFor(reader, sw); c != nil {
			d.Counts = append(d.Counts, c)
		}
	}
	for _, r := range s.policy.Topology.Racks {
		if shares, exist := s.fabric.sharesToSend(r.Name); exist && s.roster.Rack(r) == reader {
			d.Shares = append(d.Shares, fromShares(r.Name, shares))
		}
	}
	if len(d.GetShares()) > 0 {
		d.Starters = map[uint32]int64{}
		for b, rate := range s.fabric.idleSenderLimits {
			d.Starters[uint32(b)] = int64(rate)
		}
	}
	return d
}

// noticeFor leaves out what is asked of switches that the reader does not own.
func (s *Site) noticeFor(reader, rack string) *peerpb.Notice {
	own := s.plan.noticeFrom(rack)
	encoded := &peerpb.Notice{Rack: rack, Unshaped: own.unshaped}
	for _, request := range own.requests {
		if sw := s.network.switches[request.dpid]; sw != nil && s.roster.Switch(sw.Switch) == reader {
			encoded.Asks = append(encoded.Asks, &peerpb.Ask{
				Dpid: request.dpid, Receivers: request.receivers, Exact: request.exact, ExactWithAgent: request.withAgent,
				Flooded: request.flooded, HidingHeaders: request.hiding, Limits: fromSamples(nil, request.limits),
			})
		}
	}
	return encoded
}

// countsFor returns nil unless this controller has read a switch at which the reader has a rack.
func (s *Site) countsFor(reader string, sw *switchState) (c *peerpb.Counts) {
	if !sw.isOwned() || sw.counts.at.IsZero() {
		return nil
	}
	for _, name := range sw.racks {
		r := s.policy.Topology.Rack(name)
		if s.roster.Rack(r) != reader {
			continue
		}
		if c == nil {
			c = &peerpb.Counts{Dpid: sw.DPID, Stamp: sw.counts.stamp, Jumps: sw.counts.jumps, Blocked: sw.counts.blocked}
		}
		for _, h := range r.Hosts {
			c.Usage = fromSamples(c.Usage, sw.counts.usage.Of(h.Name))
		}
	}
	return c
}

// Hear takes another controller's digest, as far as that speaks of what is its own. Both must know the same members.
func (s *Site) Hear(now time.Time, sender string, d *peerpb.Digest) {
	if s.policy == nil {
		return
	}
	for _, encoded := range d.GetNotices() {
		if r := s.rackOwnedBy(sender, encoded.GetRack()); r != nil {
			s.plan.setNotice(r, toNotice(now, encoded), &s.network)
		}
	}
	for _, c := range d.GetCounts() {
		sw := s.network.switches[c.GetDpid()]
		if sw != nil && s.roster.Switch(sw.Switch) == sender && c.GetStamp() != sw.counts.stamp {
			s.apply(sw.takeCounts(counts{at: now, usage: toSamples(c.GetUsage()), blocked: c.GetBlocked(), stamp: c.GetStamp(), jumps: c.GetJumps()}))
		}
	}
	if d.GetFingerprint() == s.fabric.fingerprint && s.policy.BoundsFabric() {
		s.hearOfFabric(now, sender, d)
	}
}

func (s *Site) hearOfFabric(now time.Time, sender string, d *peerpb.Digest) {
	for _, encoded := range d.GetClaims() {
		claims, isSound := toClaims(s.policy, encoded)
		if r := s.rackOwnedBy(sender, encoded.GetRack()); r != nil && isSound {
			s.apply(s.fabric.claim(now, rackClaims{r.Name, claims}, false))
		}
	}
	if sender != s.roster.Leader || len(d.GetShares()) == 0 {
		return
	}
	var e effects
	for _, encoded := range d.GetShares() {
		shares, isSound := toShares(s.policy, encoded)
		if r := s.rackOwnedBy(s.roster.Self, encoded.GetRack()); r != nil && isSound {
			s.fabric.setShares(now, r, shares, &e)
		}
	}
	limits := map[branch]units.Rate{}
	for b, rate := range d.GetStarters() {
		if branch(b).isLeafOf(s.policy) {
			limits[branch(b)] = units.Rate(rate)
		}
	}
	s.fabric.setIdleSenderLimits(limits, &e)
	s.apply(e)
}

// rackOwnedBy returns nil unless there is such a rack and it has that owner.
func (s *Site) rackOwnedBy(owner, name string) *rack {
	if r := s.schedule.racks[name]; r != nil && s.roster.Rack(r.Rack) == owner {
		return r
	}
	return nil
}

func toNotice(now time.Time, encoded *peerpb.Notice) *notice {
	n := &notice{at: now, unshaped: encoded.GetUnshaped()}
	for _, ask := range encoded.GetAsks() {
		n.requests = append(n.requests, meterRequest{
			dpid: ask.GetDpid(), receivers: ask.GetReceivers(), exact: ask.GetExact(), withAgent: ask.GetExactWithAgent(),
			flooded: ask.GetFlooded(), hiding: ask.GetHidingHeaders(), limits: toSamples(ask.GetLimits()),
		})
	}
	return n
}

// fromSamples appends rx lanes across racks to a list.
func fromSamples(encoded []*peerpb.Lane, samples []lane.Sample) []*peerpb.Lane {
	for _, s := range samples {
		encoded = append(encoded, &peerpb.Lane{Host: s.Host, Service: s.Service, Strangers: s.FromUnmanaged, RateBps: int64(s.Rate), Hungry: s.Hungry})
	}
	return encoded
}

func toSamples(encoded []*peerpb.Lane) lane.List {
	samples := make([]lane.Sample, len(encoded))
	for i, l := range encoded {
		samples[i].ID = lane.ID{Host: l.GetHost(), Service: l.GetService(), Direction: policy.RX, FromUnmanaged: l.GetStrangers()}
		samples[i].Usage = lane.Usage{Rate: units.Rate(max(l.GetRateBps(), 0)), Hungry: l.GetHungry()}
	}
	return lane.Sum(samples)
}

func fromClaims(rack string, claims []branchRate) *peerpb.Claims {
	encoded := &peerpb.Claims{Rack: rack}
	for _, c := range claims {
		encoded.Branches = append(encoded.Branches, uint32(c.branch))
		encoded.RatesBps = append(encoded.RatesBps, int64(c.rate))
		encoded.Limited = append(encoded.Limited, uint32(c.limitedLanes))
	}
	return encoded
}

func toClaims(p *policy.Policy, encoded *peerpb.Claims) (claims []branchRate, isSound bool) {
	claims, isSound = toBranchRates(p, encoded.GetBranches(), encoded.GetRatesBps())
	if !isSound || len(encoded.GetLimited()) != len(claims) {
		return nil, false
	}
	for i, count := range encoded.GetLimited() {
		claims[i].limitedLanes = int(count)
	}
	return claims, true
}

func fromShares(rack string, shares []branchRate) *peerpb.Shares {
	encoded := &peerpb.Shares{Rack: rack}
	for _, s := range shares {
		encoded.Branches = append(encoded.Branches, uint32(s.branch))
		encoded.RatesBps = append(encoded.RatesBps, int64(s.rate))
		encoded.Causes = append(encoded.Causes, encodeCause(s.cappedBy))
	}
	return encoded
}

func toShares(p *policy.Policy, encoded *peerpb.Shares) (shares []branchRate, isSound bool) {
	shares, isSound = toBranchRates(p, encoded.GetBranches(), encoded.GetRatesBps())
	if !isSound || len(encoded.GetCauses()) != len(shares) {
		return nil, false
	}
	for i, cause := range encoded.GetCauses() {
		if int(cause) > len(p.Services) {
			return nil, false
		}
		if cause != 0 {
			shares[i].cappedBy = p.Services[cause-1]
		}
	}
	return shares, true
}

// encodeCause returns one more than the index of the service whose max binds, or 0 if none does.
func encodeCause(cappedBy *policy.Service) uint32 {
	if cappedBy == nil {
		return 0
	}
	return uint32(cappedBy.Index) + 1
}

func toBranchRates(p *policy.Policy, branches []uint32, rates []int64) (list []branchRate, isSound bool) {
	if len(rates) != len(branches) || !slices.IsSorted(branches) {
		return nil, false
	}
	for i, b := range branches {
		if !branch(b).isLeafOf(p) || rates[i] < 0 {
			return nil, false
		}
		list = append(list, branchRate{branch: branch(b), rate: units.Rate(rates[i])})
	}
	return list, true
}
