// Package limiter keeps a sender's limits for the endpoints that have sent it feedback.
//
// A receiver that holds its senders back tells each a rate, many times a second. The sender keeps a
// limiter for each pair of its own lane and such an endpoint, and routes that pick out their packets.
// Feedback may be lost and a receiver may die, so a limiter that hears nothing lets go by itself.
// The package does no I/O.
package limiter

import (
	"fmt"
	"iter"
	"maps"
	"net/netip"
	"time"

	"github.com/parley-sdn/parley/hostagent/internal/feedback"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/units"
)

const (
	// Most is how many limiters there can be. Further endpoints get none, and hold their limits by their own queues.
	Most = 4096
	// mostRoutes is the room in the datapath. Feedback for more is ignored.
	mostRoutes = 16384

	// lowest is about a frame in a second and a half, so that the receiver still has packets to answer.
	lowest = 8 * units.Kbit
	// A limiter that hears no feedback keeps doubling its rate. Before each doubling it waits
	// as long as sending this many bytes would take, and at least for leastSilence.
	unanswered   = 12 * units.KB
	leastSilence = 500 * time.Millisecond
)

// Key is a lane here and an endpoint there.
type Key struct {
	Lane              lane.ID
	Receiver, Service feedback.ID
}

// Route is the packets that the datapath sends to one limiter. A sender cannot
// know the receiver's service for certain, so it tells packets apart by a guess.
type Route struct {
	Service, Guess string
	Receiver       feedback.ID
	Prefix         netip.Prefix
}

// Limiter limits the traffic of a Key.
type Limiter struct {
	Key
	// Name and Index are unique among the limiters that exist. The Index is below Most.
	Name  string
	Index int

	rate  units.Rate
	heard time.Time
}

// Table holds the limiters of a host. The zero value is empty.
type Table struct {
	Timeout time.Duration // ends a route that is not heard of

	limiters    map[Key]*Limiter
	routes      map[Route]binding
	freeIndexes []int
}

// A binding is the limiter of a route, and when feedback last showed the need for it.
type binding struct {
	*Limiter
	renewed time.Time
}

// Hear takes a rate for a route, whose lane could send ceiling anyway. It returns
// the limiter that changed, if any, and whether the route is new to it.
func (t *Table) Hear(now time.Time, key Key, route Route, rate, ceiling units.Rate) (l *Limiter, isNewRoute bool) {
	if t.limiters == nil {
		t.limiters = map[Key]*Limiter{}
		t.routes = map[Route]binding{}
	}
	bound, isKnown := t.routes[route]
	l = t.limiters[key]
	rate = max(rate, lowest)
	switch {
	case !isKnown && (rate >= ceiling || len(t.routes) >= mostRoutes):
		return nil, false
	case isKnown && bound.Limiter != l && rate >= bound.Rate(now):
		return nil, false // one guess covers two services, and the lower rate holds
	case l == nil && len(t.limiters) >= Most:
		return nil, false
	case l == nil:
		l = t.add(key)
	}
	l.rate = rate
	l.heard = now
	if rate < ceiling {
		bound.renewed = now
	}
	t.routes[route] = binding{l, bound.renewed}
	return l, bound.Limiter != l
}

func (t *Table) add(key Key) *Limiter {
	l := &Limiter{Key: key, Name: fmt.Sprintf("%x at %x", key.Service, key.Receiver), Index: len(t.limiters)}
	if last := len(t.freeIndexes) - 1; last >= 0 {
		l.Index = t.freeIndexes[last]
		t.freeIndexes = t.freeIndexes[:last]
	}
	t.limiters[key] = l
	return l
}

// Rate returns a limiter's rate, which rises while its feedback is lost.
func (l *Limiter) Rate(now time.Time) units.Rate {
	rate, silence := l.rate, now.Sub(l.heard)
	for rate != units.Unlimited {
		sending := time.Duration(float64(8*unanswered) / float64(rate) * float64(time.Second))
		silence -= max(leastSilence, sending)
		if silence < 0 {
			break
		}
		rate = rate.Scale(2)
	}
	return rate
}

// Expire ends the routes that have timed out or whose lane is gone, and the limiters that have no other.
func (t *Table) Expire(now time.Time, exists func(lane.ID) bool) (gone, staying []Route) {
	isUsed := make(map[*Limiter]bool, len(t.limiters))
	for route, b := range t.routes {
		if now.Sub(b.renewed) > t.Timeout || !exists(b.Lane) {
			delete(t.routes, route)
			gone = append(gone, route)
		} else {
			isUsed[b.Limiter] = true
			staying = append(staying, route)
		}
	}
	for key, l := range t.limiters {
		if !isUsed[l] {
			delete(t.limiters, key)
			t.freeIndexes = append(t.freeIndexes, l.Index)
		}
	}
	return gone, staying
}

// All returns the limiters.
func (t *Table) All() iter.Seq[*Limiter] { return maps.Values(t.limiters) }

// Len returns how many there are.
func (t *Table) Len() int { return len(t.limiters) }

// Drop makes the next Expire end a route.
func (t *Table) Drop(route Route) { t.routes[route] = binding{Limiter: t.routes[route].Limiter} }
