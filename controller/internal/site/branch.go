package site

import (
	"hash/fnv"

	"github.com/parley-sdn/parley/policy"
)

// A branch is a leaf service and a direction in one number, as controllers exchange it. It means something only within one policy.
type branch uint32

func branchOf(s *policy.Service, direction policy.Direction) branch {
	return branch(2*s.Index) + branch(direction)
}

func (b branch) serviceIndex() int                        { return int(b / 2) }
func (b branch) service(p *policy.Policy) *policy.Service { return p.Services[b.serviceIndex()] }
func (b branch) direction() policy.Direction              { return policy.Direction(b % 2) }

// isLeafOf checks a branch that another controller has sent.
func (b branch) isLeafOf(p *policy.Policy) bool {
	return b.serviceIndex() < len(p.Services) && b.service(p).IsLeaf()
}

// renumbered returns the branch of the same name in a later policy, if that has such a leaf.
func (b branch) renumbered(before, after *policy.Policy) (branch, bool) {
	service := after.Service(b.service(before).Path)
	if service == nil || !service.IsLeaf() {
		return 0, false
	}
	return branchOf(service, b.direction()), true
}

// fingerprint is the same for policies that number their branches alike.
func fingerprint(p *policy.Policy) uint64 {
	h := fnv.New64a()
	for _, s := range p.Services {
		_, _ = h.Write([]byte(s.Path + "\n"))
	}
	return h.Sum64()
}
