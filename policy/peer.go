package policy

import (
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/units"
)

// readEachPeer adds the "each_peer" of a service or an override to its machine terms. A max under "tx" or "rx" replaces that for both.
func (t *scopedTerms) readEachPeer(v strict.Value) {
	readMax := func(f strict.Fields) stated[amount] {
		return readStated(f.NotNull("max", "give it one, or leave it out"), parseAmount)
	}
	f := v.Fields("max", "tx", "rx")
	both := readMax(f)
	for _, dir := range directions {
		oneWay := readMax(f.Get(dir.String()).Fields("max"))
		t[Machine][dir].eachPeer = oneWay.or(both)
	}
}

// withPeersClosed returns the terms with a max of 0 if that is what each peer gets, so that all that heeds a max of 0 heeds this too.
func (t terms) withPeersClosed() terms {
	if t.eachPeer.isSet() && t.eachPeer.value.isZero() {
		t.max = t.eachPeer
	}
	return t
}

// EachPeer returns the most that one peer address gets of a service that runs here, with all that is
// under it, and where that is stated. The limits of the services above it hold as well.
// The rate is Unlimited if the service has no such limit of its own, and in all but the machine scope.
func (v *View) EachPeer(s *Service, dir Direction) (units.Rate, document.Place) {
	limit := v.terms[s][dir].eachPeer
	if !limit.isSet() {
		return units.Unlimited, document.Place{}
	}
	return limit.value.of(v.capacity[dir]), limit.at
}

// checkPeerLimits looks for an each_peer that no peer can reach on any host.
func (p *Policy) checkPeerLimits(found *strict.Problems) {
	for _, s := range p.Services {
		tx, rx := s.terms[Machine][TX].eachPeer, s.terms[Machine][RX].eachPeer
		txBound, rxBound := s.tighterThanEachPeer(TX), s.tighterThanEachPeer(RX)
		note := func(limit, bound stated[amount]) {
			found.Add(limit.at, "the each_peer max of %s has no effect, since the max at %s holds each peer to that or less", s.Path, bound.at)
		}
		if tx.at == rx.at { // one max for both directions
			if txBound.isSet() && rxBound.isSet() {
				note(tx, txBound)
			}
			continue
		}
		if txBound.isSet() {
			note(tx, txBound)
		}
		if rxBound.isSet() {
			note(rx, rxBound)
		}
	}
}

// tighterThanEachPeer returns a max that is never above the service's each_peer max. The result is not set if there is none.
func (s *Service) tighterThanEachPeer(dir Direction) stated[amount] {
	limit := s.terms[Machine][dir].eachPeer
	if !limit.isSet() || limit.value.fixed == units.Unlimited {
		return stated[amount]{}
	}
	for up := s; up != nil; up = up.Parent {
		if len(up.overrides) > 0 { // some host may have other terms
			continue
		}
		for _, bound := range [...]stated[amount]{up.terms[Machine][dir].max, up.terms[Machine][dir].eachPeer} {
			isTighter := bound.value.fixed <= limit.value.fixed && bound.value.millionths <= limit.value.millionths
			if bound.isSet() && bound != limit && isTighter {
				return bound
			}
		}
	}
	return stated[amount]{}
}
