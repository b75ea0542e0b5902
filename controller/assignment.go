package controller

import (
	"slices"
	"sync"

	"github.com/parley-sdn/parley/controller/internal/roster"
	"github.com/parley-sdn/parley/controller/internal/site"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/store"
)

// An assignment is what a controller answers for, and under which policy. It is read-only.
type assignment struct {
	*roster.Roster
	policy    *policy.Policy
	configs   *site.Configs
	hostNames func() []string

	members   []store.Member
	addressOf map[string]string // by name
	addresses []string
}

// newAssignment leaves a controller that is not among the members with nothing.
func newAssignment(self store.Member, state store.State, configs *site.Configs) *assignment {
	d := &assignment{policy: state.Policy, configs: configs, hostNames: sync.OnceValue(state.Policy.Topology.HostNames), members: state.Members, addressOf: map[string]string{}}
	var names []string
	for _, m := range state.Members {
		names, d.addresses, d.addressOf[m.Name] = append(names, m.Name), append(d.addresses, m.Address), m.Address
	}
	if !slices.Contains(state.Members, self) {
		self.Name = self.Instance // another process may have the name
	}
	d.Roster = roster.New(state.Policy.Topology, self.Name, state.Epoch, names)
	return d
}
