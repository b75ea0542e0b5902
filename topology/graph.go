package topology

// Islands returns the groups of switches that links join, in document order.
func (t *Topology) Islands() [][]*Switch {
	joined := disjointSets{}
	for _, link := range t.Links {
		joined.join(link.From.Switch, link.To.Switch)
	}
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
