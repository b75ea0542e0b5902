// Package promise checks outcomes: whether measured traffic keeps to its limits, and gets its guarantees.
//
// The rest of the controller warns of causes that it knows, such as an agent that is gone. A
// Watch looks only at the rates, so it also notices what nobody foresaw, and then names the
// likeliest cause.
//
// Rates differ from shares for a moment after every change, so a promise counts as broken only
// when it has been well off in every round for some seconds. For what one host or one switch
// has measured, that time is taken from the measurements: a report that is merely old proves
// nothing new. The package does no I/O.
package promise

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/parley-sdn/parley/internal/report/insight"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

const (
	// overFor is how long a limit must be exceeded. A new limit takes up to a second to arrive,
	// and a report's average reaches back another.
	overFor = 3 * time.Second
	// underFor is how long a guarantee must be missed. A TCP flow needs longer to climb than to back off.
	underFor = 4 * time.Second
	// lingersFor keeps a breach in the status after it has ended, for whoever looks just then.
	lingersFor = 10 * time.Second
	// leastRounds is how many rounds must find a promise broken. Time alone would mislead a
	// controller that is behind, whose few rounds may each catch another burst.
	leastRounds = 4
)

// Round is what a Watch needs to know of a rack.
type Round struct {
	*insight.Rack
	Policy   *policy.Policy
	Capacity units.Duplex // what the rack's shares divide now
	// Sustained has an entry for each of the rack's lanes. It is true if the lane is held back all the time, not just in bursts.
	Sustained []bool
	// Dropped is parallel to them too. It is what hosts drop on arrival, which has crossed the links and is in no usage.
	Dropped []units.Rate
	// PortLoad is what the rack's switch counts on its uplinks, by direction, and PortLoadAt is when it did.
	PortLoad   [2]units.Rate
	PortLoadAt time.Time
	Host       func(*topology.Host) Host
}

// Host is what is known of a host besides its lanes.
type Host struct {
	MeasuredAt time.Time // when its lanes' usage was measured
	Capacity   units.Duplex
	HasAgent   bool
	// FeedbackProblem is why its agent cannot send feedback, if it cannot.
	FeedbackProblem string
	Unlisted        []Unlisted
	// IsPooled means that the switches cannot tell the services of what it receives.
	IsPooled bool
}

// Unlisted is what arrives for a leaf service from addresses that no topology lists.
type Unlisted struct {
	Service string
	Rate    units.Rate
	Address netip.Addr // one of them
}

// Watch follows the promises of one rack. The zero value is ready.
type Watch struct {
	episodes map[episodeKey]*episode
	checked  time.Time
}

// An episodeKey tells the two lanes of an endpoint apart, since different limits may hold them.
type episodeKey struct {
	insight.Promise
	inRack bool
}

// An episode is a time in which one promise looks broken.
type episode struct {
	since      time.Time  // the first measurement that looked broken; zero once a round has found the promise kept
	lastBroken time.Time  // the last round that found it broken
	rounds     int        // how many rounds have found it broken since the first measurement
	promised   units.Rate // the highest promised rate in those rounds
	active     time.Time  // the last round in which the service had traffic

	confirmed time.Time // the last round in which it had lasted long enough
	breach    insight.Breach
}

// A suspicion is a promise that looks broken in one round.
type suspicion struct {
	episodeKey
	rate, promised units.Rate
	measuredAt     time.Time
	lasts          time.Duration // how long it must go on to count as a breach
	isActive       bool          // the service has traffic
	describe       func() string // called only for a breach, since most suspicions pass
}

// Check takes a round, and returns the promises that are broken or have just been, the worst first.
func (w *Watch) Check(now time.Time, r Round) []insight.Breach {
	if w.episodes == nil {
		w.episodes = map[episodeKey]*episode{}
	}
	w.checked = now
	for _, s := range slices.Concat(r.overLimits(), r.underGuarantees(now, w.wasActive)) {
		w.follow(now, s)
	}
	w.closeEpisodes(now)
	return w.breaches(now)
}

// closeEpisodes ends the episodes whose promise was kept in this round. It forgets them once they no longer linger in the status.
func (w *Watch) closeEpisodes(now time.Time) {
	for key, e := range w.episodes {
		if e.lastBroken.Equal(now) {
			continue
		}
		e.since = time.Time{}
		if now.Sub(e.confirmed) >= lingersFor {
			delete(w.episodes, key)
		}
	}
}

// breaches lists the confirmed episodes, the worst first. Of an endpoint's two lanes, it keeps just the worse.
func (w *Watch) breaches(now time.Time) []insight.Breach {
	var breaches []insight.Breach
	for _, e := range w.episodes {
		if now.Sub(e.confirmed) < lingersFor {
			e.breach.Ago = now.Sub(e.confirmed)
			breaches = append(breaches, e.breach)
		}
	}
	slices.SortFunc(breaches, worstFirst)
	told := map[insight.Promise]bool{}
	return slices.DeleteFunc(breaches, func(b insight.Breach) bool {
		isOtherLane := told[b.Promise]
		told[b.Promise] = true
		return isOtherLane
	})
}

// follow adds a suspicion to its episode, and confirms a breach once the episode has lasted long enough.
func (w *Watch) follow(now time.Time, s suspicion) {
	e := w.episodes[s.episodeKey]
	if e == nil {
		e = new(episode)
		w.episodes[s.episodeKey] = e
	}
	// Usage that follows a falling limit is always above the newest one, and yet keeps to the one before.
	keptEarlierLimit := s.Kind == insight.OverLimit && s.rate <= e.promised.Scale(insight.WellOver)
	if e.since.IsZero() || keptEarlierLimit {
		e.since = s.measuredAt
		e.rounds = 0
		e.promised = 0
	}
	e.rounds++
	e.lastBroken = now
	e.promised = max(e.promised, s.promised)
	if s.isActive {
		e.active = now
	}
	if s.measuredAt.Sub(e.since) >= s.lasts && e.rounds >= leastRounds {
		e.confirmed = now
		distance := max(s.rate-s.promised, s.promised-s.rate)
		e.breach = insight.Breach{Promise: s.Promise, Off: distance, Text: s.describe()}
	}
}

// wasActive reports whether a service had traffic a moment ago. A starved TCP flow falls silent between its retries.
func (w *Watch) wasActive(p insight.Promise) bool {
	const longestRetry = 10 * time.Second
	e := w.episodes[episodeKey{Promise: p}]
	return e != nil && w.checked.Sub(e.active) < longestRetry
}

func worstFirst(a, b insight.Breach) int {
	return cmp.Or(
		cmp.Compare(a.Ago, b.Ago), cmp.Compare(b.Off, a.Off), cmp.Compare(a.Kind, b.Kind),
		cmp.Compare(a.Host, b.Host), cmp.Compare(a.Service, b.Service), cmp.Compare(a.Direction, b.Direction))
}
