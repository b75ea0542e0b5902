package policy

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/units"
)

// Direction is the way traffic goes, seen from the endpoint's host.
type Direction uint8

// The directions.
const (
	TX Direction = iota
	RX
)

var directions = [...]Direction{TX, RX}

// String returns "tx" or "rx".
func (d Direction) String() string { return [...]string{"tx", "rx"}[d] }

// ParseDirection reads "tx" or "rx".
func ParseDirection(text string) (Direction, error) {
	for _, dir := range directions {
		if strings.EqualFold(text, dir.String()) {
			return dir, nil
		}
	}
	return 0, fmt.Errorf("the direction is tx or rx, not %q", text)
}

// Scope is a place where services contend.
type Scope uint8

// The scopes.
const (
	Machine Scope = iota
	Rack
	Fabric
)

var scopes = [...]Scope{Machine, Rack, Fabric}

// String returns the scope's key in a policy document.
func (s Scope) String() string { return [...]string{"machine", "rack", "fabric"}[s] }

// Share is what a service is promised in one scope, place and direction.
type Share struct {
	Guarantee units.Rate
	Max       units.Rate
	Weight    float64
	// Floor makes the guarantee count towards the weighted share. Otherwise
	// it is a "min", and the weighted share comes on top of it.
	Floor bool
	// Priority orders siblings. After all their guarantees, a higher one is served up to its demand before a lower one gets more.
	Priority int32
	// GuaranteePercent and MaxPercent are the percentages of the capacity that a document states for this share, or 0.
	GuaranteePercent, MaxPercent float64
}

// stated is a value that a document may leave out. at is zero if it did.
type stated[T any] struct {
	value T
	at    strict.Place
}

func (s stated[T]) isSet() bool { return s.at != strict.Place{} }

func (s stated[T]) or(fallback stated[T]) stated[T] {
	if s.isSet() {
		return s
	}
	return fallback
}

// readStated reads a value together with its place. The result is not set if the value is absent or refused.
func readStated[T any](v strict.Value, parse func(string) (T, error)) stated[T] {
	if value, ok := strict.Scalar(v, parse); ok {
		return stated[T]{value, v.Place()}
	}
	return stated[T]{}
}

// terms are the fields of a share that a document states.
type terms struct {
	guarantee stated[amount]
	floor     bool // belongs to guarantee
	max       stated[amount]
	weight    stated[float64]
	priority  stated[int]
	eachPeer  stated[amount] // only in the machine scope
}

var defaultTerms = terms{max: stated[amount]{value: amount{fixed: units.Unlimited}}, weight: stated[float64]{value: 1}}

// over returns base with the fields that t states replaced.
func (t terms) over(base terms) terms {
	if t.guarantee.isSet() {
		base.guarantee = t.guarantee
		base.floor = t.floor
	}
	base.max = t.max.or(base.max)
	base.weight = t.weight.or(base.weight)
	base.priority = t.priority.or(base.priority)
	base.eachPeer = t.eachPeer.or(base.eachPeer)
	return base
}

// isRelative reports whether the terms depend on the capacity.
func (t terms) isRelative() bool {
	return t.guarantee.value.isRelative() || t.max.value.isRelative() || t.eachPeer.value.isRelative()
}

// scopedTerms holds terms by scope and direction.
type scopedTerms [len(scopes)][len(directions)]terms

// readScopes reads the shares of a service or an override. Terms under "tx" or "rx" replace those stated for both.
func readScopes(f strict.Fields) (result scopedTerms) {
	for _, scope := range scopes {
		share := f.Get(scope.String()).Fields("min", "floor", "max", "weight", "priority", "tx", "rx")
		both := readTerms(share)
		for _, dir := range directions {
			oneWay := readTerms(share.Get(dir.String()).Fields("min", "floor", "max", "weight", "priority"))
			result[scope][dir] = oneWay.over(both)
		}
	}
	result.readEachPeer(f.Get("each_peer"))
	return result
}

func readTerms(f strict.Fields) terms {
	field := func(key string) strict.Value {
		v := f.NotNull(key, "give it one, or leave it out")
		if v.IsMapping() { // as a rate in a topology may be
			v.Refuse("%s takes a single value; to differ by direction, write \"tx: {%[1]s: ...}, rx: {%[1]s: ...}\"", key)
			return strict.Value{}
		}
		return v
	}
	t := terms{
		guarantee: readStated(field("min"), parseGuarantee),
		max:       readStated(field("max"), parseAmount),
		weight:    readStated(field("weight"), parseWeight),
		priority:  readStated(field("priority"), strict.Between(math.MinInt32, math.MaxInt32)),
	}
	if floor := readStated(field("floor"), parseGuarantee); floor.isSet() {
		if t.guarantee.isSet() {
			f.Get("floor").Refuse("a share has min or floor, not both: min comes on top of the weighted share, and floor counts towards it")
		}
		t.guarantee = floor
		t.floor = true
	}
	return t
}

func parseWeight(text string) (float64, error) {
	weight, err := strconv.ParseFloat(text, 64)
	if err != nil || !(weight > 0) || math.IsInf(weight, 0) {
		return 0, fmt.Errorf("%q is not a positive number", text)
	}
	return weight, nil
}
