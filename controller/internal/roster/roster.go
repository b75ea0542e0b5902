// Package roster divides a site's racks and switches among its controllers.
//
// Every controller computes the division by itself, and all that know the same members and
// topology get the same answer. Each rack goes to a member by rendezvous hashing, among those that
// do not yet have their even share. So the load is even, and few racks move when a member comes or goes.
//
// Controllers that know different members disagree for a moment. The epoch then decides which
// one the switches and agents obey.
package roster

import (
	"cmp"
	"hash/fnv"
	"slices"

	"github.com/parley-sdn/parley/topology"
)

// Roster says which controller owns each rack and switch. It is read-only once it is shared.
type Roster struct {
	Self  string // the name of the controller that computed it
	Epoch uint64 // the store's, when the members were read
	// Leader runs the fabric loop.
	Leader   string
	racks    map[*topology.Rack]string
	switches map[*topology.Switch]string
}

// New divides a topology among members. They must be in the order in which they joined, and the first is the Leader.
func New(t *topology.Topology, self string, epoch uint64, members []string) *Roster {
	r := &Roster{Self: self, Epoch: epoch, racks: map[*topology.Rack]string{}, switches: map[*topology.Switch]string{}}
	if len(members) == 0 {
		return r
	}
	r.Leader = members[0]
	maxRacks := (len(t.Racks) + len(members) - 1) / len(members) // an even share, rounded up
	withRoom := slices.Clone(members)
	counts := map[string]int{}
	byName := func(a, b *topology.Rack) int { return cmp.Compare(a.Name, b.Name) }
	for _, rack := range slices.SortedFunc(slices.Values(t.Racks), byName) {
		owner := rendezvous(rack.Name, withRoom)
		r.racks[rack] = owner
		counts[owner]++
		if counts[owner] == maxRacks {
			withRoom = slices.DeleteFunc(withRoom, func(member string) bool { return member == owner })
		}
	}
	for _, sw := range t.Switches {
		r.switches[sw] = r.racks[sw.Rack]
		if sw.Rack == nil {
			r.switches[sw] = rendezvous(sw.Name, members)
		}
	}
	return r
}

// rendezvous returns the member whose hash with a name is highest. Controllers of different
// releases must agree on it, so the hash must never change.
func rendezvous(name string, members []string) string {
	score := func(member string) uint64 {
		h := fnv.New64a()
		_, _ = h.Write([]byte(member + "/" + name))
		x := h.Sum64()
		// FNV alone hardly mixes its last bytes, so shifts and a multiplication spread them.
		const goldenRatio = 0x9e3779b97f4a7c15
		x ^= x >> 32
		x *= goldenRatio
		return x ^ x>>29
	}
	return slices.MaxFunc(members, func(a, b string) int { return cmp.Compare(score(a), score(b)) })
}

// Rack returns the owner of a rack, or "".
func (r *Roster) Rack(rack *topology.Rack) string { return r.racks[rack] }

// Switch returns the owner of a switch, or "". A rack's switch has the same owner as the rack.
func (r *Roster) Switch(sw *topology.Switch) string { return r.switches[sw] }

// Disown leaves a switch that Self owns, and its rack, with no known owner. It must be called before the Roster is shared.
func (r *Roster) Disown(sw *topology.Switch) {
	if r.switches[sw] == r.Self {
		delete(r.switches, sw)
		delete(r.racks, sw.Rack)
	}
}
