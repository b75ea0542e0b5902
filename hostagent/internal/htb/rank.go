package htb

import (
	"slices"
	"strings"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/policy"
)

// lastRank is what HTB's eight priorities leave, after one for the urgent queues.
const lastRank = 6

// ranksOf returns the Rank of each top-level service: 0 for the highest priority, 1 for the next, and so on.
//
// HTB compares the ranks of all leaves that borrow from a class, whoever their parents are. So a
// priority below the top level gets no rank, or it would also win against the services outside its parent.
func ranksOf(config *agentpb.Config, direction policy.Direction) map[string]int {
	priorities := map[string]int32{}
	var ascending []int32
	for _, s := range config.GetServices() {
		if !strings.Contains(s.GetPath(), "/") {
			priorities[s.GetPath()] = wire.ShareOf(s, direction).GetPriority()
			ascending = append(ascending, priorities[s.GetPath()])
		}
	}
	slices.Sort(ascending)
	ascending = slices.Compact(ascending)

	ranks := make(map[string]int, len(priorities))
	for service, priority := range priorities {
		lower, _ := slices.BinarySearch(ascending, priority)
		ranks[service] = min(len(ascending)-1-lower, lastRank)
	}
	return ranks
}

// rank returns that of a service's queues.
func (t *Tree) rank(service string) int {
	top, _, _ := strings.Cut(service, "/")
	return t.ranks[top]
}
