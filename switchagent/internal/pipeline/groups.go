package pipeline

import (
	"fmt"
	"maps"
	"slices"

	"github.com/parley-sdn/parley/switchagent/internal/openflow"
)

// A group has no cookie. Parley's have ids that start with "pa" in ASCII.
const firstGroup, lastGroup = 0x70610000, 0x7061ffff

// groups mirrors Parley's groups, by id. A new set of ports gets a new group, so each
// flow changes its path in one step.
type groups map[uint32]openflow.Group

// reload returns Parley's groups among those that a switch reports. A switch may
// list a group's ports in an order of its own, so a known group keeps the order in which it was sent.
func (have groups) reload(all []openflow.Group) groups {
	own := groups{}
	for _, g := range all {
		if g.ID < firstGroup || g.ID > lastGroup {
			continue
		}
		if sent := have[g.ID].Ports; slices.Equal(sortedPorts(sent), sortedPorts(g.Ports)) {
			g.Ports = sent
		}
		own[g.ID] = g
	}
	return own
}

func sortedPorts(ports []uint32) []uint32 { return slices.Sorted(slices.Values(ports)) }

// reconcile gives each flow that has several ports its group, and adds the changes of groups to c.
func (have groups) reconcile(flows []wantedFlow, c *Changes) {
	ids := have.byPorts()
	used := map[uint32]bool{}
	nextID := uint32(firstGroup)
	for i := range flows {
		f := &flows[i]
		if len(f.ports) == 0 {
			continue
		}
		key := portsKey(f.ports)
		if ids[key] == 0 {
			nextID = have.freeID(nextID)
			ids[key] = nextID
			have[nextID] = openflow.Group{ID: nextID, Ports: f.ports}
			c.Groups = append(c.Groups, openflow.AddGroup(have[nextID]))
		}
		f.Group = ids[key]
		used[f.Group] = true
	}
	for id := range have {
		if !used[id] {
			c.Cleanup = append(c.Cleanup, openflow.DeleteGroup(id))
			delete(have, id)
		}
	}
}

// byPorts returns the id of a usable group for each list of ports. Of two equal groups it picks the higher id.
// A group also stands in for its sorted list, since the order of one from an earlier connection may be the switch's own.
func (have groups) byPorts() map[string]uint32 {
	exact, sorted := map[string]uint32{}, map[string]uint32{}
	for id, g := range have {
		if g.Other {
			continue
		}
		key := portsKey(g.Ports)
		exact[key] = max(exact[key], id)
		key = portsKey(sortedPorts(g.Ports))
		sorted[key] = max(sorted[key], id)
	}
	maps.Copy(sorted, exact)
	return sorted
}

func portsKey(ports []uint32) string { return fmt.Sprint(ports) }

// freeID returns the lowest id, from the given one up, that no group has.
func (have groups) freeID(from uint32) uint32 {
	for id := from; ; id++ {
		if _, taken := have[id]; !taken {
			return id
		}
	}
}
