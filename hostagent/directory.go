package hostagent

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/parley-sdn/parley/internal/transport/wire"
)

// A directory says which controller to try next.
type directory struct {
	given, learned []string
	turn           int
	owner          string // where the last controller pointed
	// silent has stopped speaking. Others go on pointing there until its lease ends, and a try would only hang.
	silent      string
	silentUntil time.Time
	lost        time.Time // when the last stream that worked ended
}

func (d *directory) all() []string {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(d.given, d.learned))))
}

// silenceTimeout is short enough to find another controller before the grants expire, if there is one.
func (d *directory) silenceTimeout() time.Duration {
	if len(d.learned) > 1 {
		return wire.StaleAfter / 2
	}
	return wire.StaleAfter
}

// next returns an address, and the pause before trying it. The jitter spreads a site's agents.
func (d *directory) next(now time.Time) (address string, pause time.Duration) {
	usable := func(address string) bool {
		return address != d.silent || now.After(d.silentUntil) || len(d.learned) < 2
	}
	address, d.owner = d.owner, ""
	if address != "" && usable(address) {
		return address, rand.N(20 * time.Millisecond)
	}
	all := d.all()
	for d.turn++; !usable(all[d.turn%len(all)]); {
		d.turn++
	}
	pause = 200 * time.Millisecond / time.Duration(len(all))
	if now.Sub(d.lost) > wire.StaleAfter {
		pause *= 3
	}
	return all[d.turn%len(all)], pause/2 + rand.N(pause)
}
