package hostagent

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/parley-sdn/parley/internal/transport/wire"
)

const (
	// An agent tries all the controllers that it knows in about this time.
	tryAllWithin = 200 * time.Millisecond
	// Once its grants have expired there is less hurry, and it tries this many times less often.
	slowdown = 3
	// redirectJitter spreads the agents of a rack that has a new owner.
	redirectJitter = 20 * time.Millisecond
)

// A directory says which controller to try next.
type directory struct {
	// given are the addresses on the command line, and learned those that a controller has listed.
	given, learned []string
	turn           int
	owner          string // the address to which the last controller redirected
	// silent is a controller that has stopped speaking. Others go on redirecting there until its lease ends, and a try would only hang.
	silent      string
	silentUntil time.Time
	lost        time.Time // when the last stream that worked ended
}

func (d *directory) all() []string {
	addresses := slices.Concat(d.given, d.learned)
	slices.Sort(addresses)
	return slices.Compact(addresses)
}

// silenceTimeout is short enough to find another controller before the grants expire, if there is one.
func (d *directory) silenceTimeout() time.Duration {
	if len(d.learned) > 1 {
		return wire.StaleAfter / 2
	}
	return wire.StaleAfter
}

// isWorthTrying is false for a controller that has just fallen silent, unless there is no other.
func (d *directory) isWorthTrying(now time.Time, address string) bool {
	return address != d.silent || now.After(d.silentUntil) || len(d.learned) < 2
}

// next returns an address, and the pause before trying it. The jitter spreads a site's agents.
func (d *directory) next(now time.Time) (address string, pause time.Duration) {
	owner := d.owner
	d.owner = ""
	if owner != "" && d.isWorthTrying(now, owner) {
		return owner, rand.N(redirectJitter)
	}
	all := d.all()
	d.turn++
	for !d.isWorthTrying(now, all[d.turn%len(all)]) {
		d.turn++
	}
	pause = tryAllWithin / time.Duration(len(all))
	if now.Sub(d.lost) > wire.StaleAfter {
		pause *= slowdown
	}
	return all[d.turn%len(all)], pause/2 + rand.N(pause)
}
