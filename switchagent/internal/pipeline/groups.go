package pipeline

import (
	"fmt"
	"slices"

	"github.com/parley-sdn/parley/switchagent/internal/openflow"
)

// A group has no cookie. Parley's have ids that start with "pa" in ASCII.
const firstGroup, lastGroup = 0x70610000, 0x7061ffff

// groups mirrors Parley's groups. A new set of ports gets a new group, so each
// flow changes its path in one step.
type groups map[uint32]openflow.Group

func loadGroups(all []openflow.Group) groups {
	own := groups{}
	for _, g := range all {
		if firstGroup <= g.ID && g.ID <= lastGroup {
			own[g.ID] = g
		}
	}
	return own
}

// reconcile adds its changes to c, and gives each flow that has several ports its group.
func (have groups) reconcile(flows []wantedFlow, c *Changes) {
	ids, used, next := map[string]uint32{}, map[uint32]bool{}, uint32(firstGroup)
	for id, g := range have {
		if key := fmt.Sprint(slices.Sorted(slices.Values(g.Ports))); !g.Other {
			ids[key] = max(ids[key], id)
		}
	}
	for i := range flows {
		f := &flows[i]
		if len(f.ports) == 0 {
			continue
		}
		key := fmt.Sprint(f.ports)
		for ; ids[key] == 0; next++ {
			if _, taken := have[next]; !taken {
				ids[key], have[next] = next, openflow.Group{ID: next, Ports: f.ports}
				c.Groups = append(c.Groups, openflow.AddGroup(have[next]))
			}
		}
		f.Group, used[ids[key]] = ids[key], true
	}
	for id := range have {
		if !used[id] {
			c.Cleanup = append(c.Cleanup, openflow.DeleteGroup(id))
			delete(have, id)
		}
	}
}
