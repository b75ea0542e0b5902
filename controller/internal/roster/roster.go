// Package roster divides a site among its controllers. All who know the same members and topology come to the same answer.
package roster

import (
	"cmp"
	"hash/fnv"
	"slices"

	"github.com/parley-sdn/parley/topology"
)

// Roster is read-only.
type Roster struct {
	Self  string
	Epoch uint64
	// Leader runs the fabric loop.
	Leader   string
	racks    map[*topology.Rack]string
	switches map[*topology.Switch]string
}

// New takes the members with the eldest first. Each gets about as many racks, and few racks move when one comes or goes.
func New(t *topology.Topology, self string, epoch uint64, members []string) *Roster {
	r := &Roster{Self: self, Epoch: epoch, racks: map[*topology.Rack]string{}, switches: map[*topology.Switch]string{}}
	if len(members) == 0 {
		return r
	}
	r.Leader = members[0]
	open, counts, most := slices.Clone(members), map[string]int{}, (len(t.Racks)+len(members)-1)/len(members)
	for _, rack := range slices.SortedFunc(slices.Values(t.Racks), func(a, b *topology.Rack) int { return cmp.Compare(a.Name, b.Name) }) {
		owner := favorite(rack.Name, open)
		r.racks[rack] = owner
		counts[owner]++
		if counts[owner] == most {
			open = slices.DeleteFunc(open, func(member string) bool { return member == owner })
		}
	}
	for _, sw := range t.Switches {
		r.switches[sw] = r.racks[sw.Rack]
		if sw.Rack == nil {
			r.switches[sw] = favorite(sw.Name, members)
		}
	}
	return r
}

// favorite is rendezvous hashing. Controllers of different releases must agree on it.
func favorite(name string, members []string) string {
	score := func(member string) uint64 {
		h := fnv.New64a()
		_, _ = h.Write([]byte(member + "/" + name))
		x := h.Sum64()
		x = (x ^ x>>32) * 0x9e3779b97f4a7c15 // FNV alone hardly mixes its last bytes
		return x ^ x>>29
	}
	return slices.MaxFunc(members, func(a, b string) int { return cmp.Compare(score(a), score(b)) })
}

// Rack returns the owner of a rack, or "".
func (r *Roster) Rack(rack *topology.Rack) string { return r.racks[rack] }

// Switch returns the owner of a switch, or "". That of a rack's switch is the rack's.
func (r *Roster) Switch(sw *topology.Switch) string { return r.switches[sw] }

// Disown leaves a switch of Self's, and its rack, with no known owner. It is only for a Roster that nobody has seen yet.
func (r *Roster) Disown(sw *topology.Switch) {
	if r.switches[sw] == r.Self {
		delete(r.switches, sw)
		delete(r.racks, sw.Rack)
	}
}
