package site

import (
	"maps"
	"math/bits"
	"time"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/controller/internal/roster"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

const (
	// A new leader waits this long for every rack's claims. It is a little less than the racks wait for their shares.
	longestWaitForClaims = longestLearning - time.Second
	// earlyBy lets a periodic division fall on the Step that comes just before its time.
	earlyBy = 100 * time.Millisecond
)

// The fabricStage divides the fabric among the racks. Each rack's claims go up to one controller, the leader, and its shares come down.
type fabricStage struct {
	policy           *policy.Policy
	fingerprint      uint64
	racks            map[string]*fabricRack
	idleSenderLimits map[branch]units.Rate // read-only
	boundSince       time.Time             // since when the policy has had a fabric scope

	// These are of the leader.
	leadingSince time.Time // zero if another leads
	dividedAt    time.Time
	isUrgent     bool
	solver       allocator.Fabric
	allClaims    []allocator.Claim // kept for its memory
}

// A fabricRack is the last word from a rack's owner, and from the leader. Both stay for a while if those fall silent.
type fabricRack struct {
	claims, shares      []branchRate
	claimedAt, sharedAt time.Time // zero if there are none
}

func (f *fabricStage) assign(now time.Time, p *policy.Policy, owners *roster.Roster) {
	if owners.Leader != owners.Self {
		f.leadingSince = time.Time{}
	} else if f.leadingSince.IsZero() {
		f.leadingSince = now
	}
	oldPolicy, oldRacks := f.policy, f.racks
	f.policy = p
	f.fingerprint = fingerprint(p)
	f.isUrgent = true
	f.racks = map[string]*fabricRack{}
	for _, member := range p.Topology.Racks {
		r := oldRacks[member.Name]
		if r == nil || !p.BoundsFabric() {
			r = new(fabricRack)
		}
		r.claims = renumbered(r.claims, oldPolicy, p)
		r.shares = renumbered(r.shares, oldPolicy, p)
		f.racks[member.Name] = r
	}
	limits := map[branch]units.Rate{}
	for old, rate := range f.idleSenderLimits {
		if b, exists := old.renumbered(oldPolicy, p); exists {
			limits[b] = rate
		}
	}
	f.idleSenderLimits = limits
}

// timeout is how long claims and shares last. It outlasts a few periods, however those are set.
func (f *fabricStage) timeout() time.Duration {
	tuning := f.policy.Topology.Tuning
	return max(tuning.FabricTimeout, 3*tuning.FabricPeriod)
}

// sharesOf returns a rack's, and forgets them if they are too old.
func (f *fabricStage) sharesOf(now time.Time, rack string) fabricShares {
	r := f.racks[rack]
	if now.Sub(r.sharedAt) > f.timeout() {
		r.shares = nil
		r.sharedAt = time.Time{}
	}
	return fabricShares{exist: !r.sharedAt.IsZero(), cuts: r.shares, idleSenderLimits: f.idleSenderLimits}
}

// isOverdue reports whether a rack should have had its shares by now, and has none.
func (f *fabricStage) isOverdue(now time.Time, r *rack) bool {
	hasWaited := now.Sub(r.gained) >= longestLearning && now.Sub(f.boundSince) >= longestLearning
	return f.policy.BoundsFabric() && f.racks[r.Name].sharedAt.IsZero() && hasWaited
}

// claim takes those of a rack, which is this controller's own or another's.
func (f *fabricStage) claim(now time.Time, c rackClaims, isOwn bool) (e effects) {
	r := f.racks[c.rack]
	if r.claimedAt.IsZero() || f.policy.Topology.Tuning.Triggered && !areNear(r.claims, c.list) {
		f.isUrgent = true
		e.isNews = isOwn
	}
	r.claims = c.list
	r.claimedAt = now
	return e
}

// divide shares the fabric among all claims, if this controller leads and that is due.
func (f *fabricStage) divide(now time.Time, s *schedule) (e effects, hasRun bool) {
	if !f.policy.BoundsFabric() || f.boundSince.IsZero() {
		f.boundSince = now
	}
	isDue := f.isUrgent || now.Sub(f.dividedAt) >= f.policy.Topology.Tuning.FabricPeriod-earlyBy
	if f.leadingSince.IsZero() || !f.policy.BoundsFabric() || !isDue || !f.gatherClaims(now) {
		return e, false
	}
	f.isUrgent = false
	f.dividedAt = now

	rates := f.solver.Share(f.policy, f.allClaims)
	idleSenderLimits := map[branch]units.Rate{}
	for _, member := range f.policy.Topology.Racks {
		r := f.racks[member.Name]
		cuts := f.cutsOf(r.claims, rates[:len(r.claims)], idleSenderLimits)
		rates = rates[len(r.claims):]
		if !r.claimedAt.IsZero() {
			f.setShares(now, s.racks[member.Name], cuts, &e)
		}
	}
	f.setIdleSenderLimits(idleSenderLimits, &e)
	return e, true
}

// gatherClaims fills allClaims. It fails while a new leader lacks some rack's: the others would get what that one is using.
func (f *fabricStage) gatherClaims(now time.Time) bool {
	f.allClaims = f.allClaims[:0]
	for _, member := range f.policy.Topology.Racks {
		r := f.racks[member.Name]
		if now.Sub(r.claimedAt) > f.timeout() {
			r.claims = nil
			r.claimedAt = time.Time{}
		}
		if r.claimedAt.IsZero() && now.Sub(f.leadingSince) < longestWaitForClaims {
			return false
		}
		for _, c := range r.claims {
			f.allClaims = append(f.allClaims, allocator.Claim{Service: c.branch.service(f.policy), Direction: c.branch.direction(), Rate: c.rate})
		}
	}
	return true
}

// cutsOf returns the claims that got less than they asked for, and lowers idleSenderLimits to what a lane of each gets.
func (f *fabricStage) cutsOf(claims []branchRate, rates []units.Rate, idleSenderLimits map[branch]units.Rate) (cuts []branchRate) {
	for i, c := range claims {
		if rates[i] >= c.rate {
			continue
		}
		cappedBy := f.solver.Limit(c.branch.service(f.policy), c.branch.direction()).Service
		cuts = append(cuts, branchRate{branch: c.branch, rate: rates[i], cappedBy: cappedBy})
		// A power of two changes seldom, and each change goes to every host.
		perLane := max(rates[i]/units.Rate(max(c.limitedLanes, 1)), lane.Trickle)
		limit := units.Rate(1) << (bits.Len64(uint64(perLane)) - 1)
		if least, exists := idleSenderLimits[c.branch]; !exists || limit < least {
			idleSenderLimits[c.branch] = limit
		}
	}
	return cuts
}

func (f *fabricStage) setShares(now time.Time, to *rack, cuts []branchRate, e *effects) {
	r := f.racks[to.Name]
	if r.sharedAt.IsZero() || to.learning || !areNear(r.shares, cuts) {
		e.dueRacks = append(e.dueRacks, to.Name)
		e.isNews = e.isNews || !to.isOwned
	}
	r.shares = cuts
	r.sharedAt = now
}

func (f *fabricStage) setIdleSenderLimits(limits map[branch]units.Rate, e *effects) {
	if !maps.Equal(limits, f.idleSenderLimits) {
		f.idleSenderLimits = limits
		e.allAreDue = true
	}
}

// claimsToSend returns those of a rack of this controller's, unless they are from an earlier owner.
func (f *fabricStage) claimsToSend(r *rack) (claims []branchRate, exist bool) {
	known := f.racks[r.Name]
	return known.claims, !known.claimedAt.IsZero() && !known.claimedAt.Before(r.gained)
}

// sharesToSend returns those of a rack, if this controller leads and has computed them.
func (f *fabricStage) sharesToSend(rack string) (shares []branchRate, exist bool) {
	hasLed := !f.leadingSince.IsZero() && !f.dividedAt.Before(f.leadingSince)
	return f.racks[rack].shares, hasLed && f.racks[rack].sharedAt.Equal(f.dividedAt)
}
