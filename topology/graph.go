package topology

import "github.com/parley-sdn/parley/internal/strict"

// A gateway is a host that a document says is one.
type gateway struct {
	*Host
	at strict.Value
}

// checkGateways refuses a second gateway among switches that links join. Parley's
// forwarding goes by IP addresses, so it could not tell which of the two a sender has chosen.
func (l *loader) checkGateways() {
	if l.Forwarding != (Forwarding{}) {
		return
	}
	joined := l.joinedSwitches()
	first := map[*Switch]gateway{}
	for _, g := range l.gateways {
		if g.Rack.Switch == nil {
			continue
		}
		island := joined.root(g.Rack.Switch)
		if other, exists := first[island]; exists {
			g.at.Refuse("host %s is a gateway already, at %s; with forwarding: ecmp, switches that links join can have only one", other.Name, other.at.Place())
			continue
		}
		first[island] = g
	}
}

func (t *Topology) joinedSwitches() disjointSets {
	joined := disjointSets{}
	for _, link := range t.Links {
		joined.join(link.From.Switch, link.To.Switch)
	}
	return joined
}

// Islands returns the groups of switches that links join, in document order.
func (t *Topology) Islands() [][]*Switch {
	joined := t.joinedSwitches()
	var islands [][]*Switch
	index := map[*Switch]int{}
	for _, s := range t.Switches {
		root := joined.root(s)
		if _, seen := index[root]; !seen {
			index[root] = len(islands)
			islands = append(islands, nil)
		}
		islands[index[root]] = append(islands[index[root]], s)
	}
	return islands
}

// disjointSets is a disjoint-set forest; a switch with no entry is a root.
type disjointSets map[*Switch]*Switch

func (u disjointSets) root(s *Switch) *Switch {
	if u[s] == nil {
		return s
	}
	u[s] = u.root(u[s])
	return u[s]
}

func (u disjointSets) join(a, b *Switch) {
	a, b = u.root(a), u.root(b)
	if a != b {
		u[a] = b
	}
}
