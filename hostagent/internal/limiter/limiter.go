// Package limiter keeps a sender's limits for the endpoints that have sent it feedback.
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
	// Most is how many endpoints get a limiter of their own. The others of a lane share one.
	Most = 1024
	// mostRoutes is the room in the datapath. Feedback for more is ignored.
	mostRoutes = 16384

	lowest = 8 * units.Kbit
	// A limiter that hears no feedback keeps doubling its rate. Before each doubling it waits
	// as long as sending this many bytes would take, and at least for leastSilence.
	unanswered   = 12 * units.KB
	leastSilence = 500 * time.Millisecond
)

// Key is a lane here and an endpoint there. That of a shared limiter has just the Lane.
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
	Name string // unique among those that exist

	rate  units.Rate
	heard time.Time
}

// Table holds the limiters of a host. The zero value is empty.
type Table struct {
	Timeout time.Duration // ends a route that is not heard of

	limiters map[Key]*Limiter
	routes   map[Route]binding
}

type binding struct {
	*Limiter
	renewed time.Time
}

// Hear takes a rate for a route, whose lane could send ceiling anyway. It returns
// the limiter that changed, if any, and whether the route is new to it.
func (t *Table) Hear(now time.Time, key Key, route Route, rate, ceiling units.Rate) (l *Limiter, steer bool) {
	if t.limiters == nil {
		t.limiters, t.routes = map[Key]*Limiter{}, map[Route]binding{}
	}
	bound, known := t.routes[route]
	shared := Key{Lane: key.Lane}
	if t.limiters[key] == nil && (len(t.limiters) >= Most || known && bound.Key == shared) {
		key = shared
	}
	l, rate = t.limiters[key], max(rate, lowest)
	switch {
	case !known && (rate >= ceiling || len(t.routes) >= mostRoutes):
		return nil, false
	case known && bound.Limiter != l && rate >= bound.Rate(now):
		return nil, false // one guess covers two services, and the lower rate holds
	case l == nil:
		l = &Limiter{Key: key, Name: fmt.Sprintf("%x at %x", key.Service, key.Receiver), rate: rate}
		t.limiters[key] = l
	case key == shared:
		// Each receiver is heard in proportion to its traffic, so the harmonic mean overloads none.
		rate = units.Rate(1 / (7/(8*float64(min(l.Rate(now), ceiling))) + 1/(8*float64(min(rate, ceiling)))))
	}
	l.rate, l.heard = rate, now
	if rate < ceiling {
		bound.renewed = now
	}
	t.routes[route] = binding{l, bound.renewed}
	return l, bound.Limiter != l
}

// Rate returns a limiter's rate, which rises while its feedback is lost.
func (l *Limiter) Rate(now time.Time) units.Rate {
	rate := l.rate
	for silence := now.Sub(l.heard); rate != units.Unlimited; rate = rate.Scale(2) {
		silence -= max(leastSilence, time.Duration(float64(8*unanswered)/float64(rate)*float64(time.Second)))
		if silence < 0 {
			break
		}
	}
	return rate
}

// Expire ends the routes that have timed out or whose lane is gone, and the limiters that have no other.
func (t *Table) Expire(now time.Time, exists func(lane.ID) bool) (gone, staying []Route) {
	clear(t.limiters)
	for route, b := range t.routes {
		if now.Sub(b.renewed) > t.Timeout || !exists(b.Lane) {
			delete(t.routes, route)
			gone = append(gone, route)
		} else {
			t.limiters[b.Key], staying = b.Limiter, append(staying, route)
		}
	}
	return gone, staying
}

// All returns the limiters.
func (t *Table) All() iter.Seq[*Limiter] { return maps.Values(t.limiters) }

// Drop makes the next Expire end a route.
func (t *Table) Drop(route Route) { t.routes[route] = binding{Limiter: t.routes[route].Limiter} }
