package policy

import (
	"slices"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// With returns the policy for a topology that also has some hosts that have joined, as
// Topology.With takes them. Each is admitted as if a document listed it. One that cannot keep the
// promises is left out, and refused tells why, by its name.
func (p *Policy) With(joined []topology.Host) (_ *Policy, refused map[string]document.Problem) {
	if len(joined) == 0 {
		return p, nil
	}
	wider, found := p.resolveWith(joined)
	faults := found.firstByPlace()
	refused = map[string]document.Problem{}
	for _, h := range joined {
		if f, isAtFault := faults["host "+h.Name]; isAtFault {
			refused[h.Name] = document.Problem{Place: f.at, Message: f.scope.String() + " " + f.cause}
		}
	}
	if len(refused) > 0 {
		// No host's admission depends on another's, so the rest have no fault.
		wider, _ = p.resolveWith(slices.DeleteFunc(slices.Clone(joined), func(h topology.Host) bool {
			_, isRefused := refused[h.Name]
			return isRefused
		}))
	}
	return wider, refused
}

// resolveWith resolves the same services for more hosts. The result shares the tree of services with p.
func (p *Policy) resolveWith(joined []topology.Host) (*Policy, *admission) {
	wider := *p
	wider.Topology = p.Topology.With(joined)
	found := wider.resolve(new(strict.Problems))
	return &wider, found
}

// firstByPlace returns the first fault that shows at each place.
func (a *admission) firstByPlace() map[string]fault {
	first := map[string]fault{}
	for _, f := range slices.Backward(a.faults) {
		for _, dir := range directions {
			for _, place := range a.places[directedFault{f, dir}] {
				first[place] = f
			}
		}
	}
	return first
}

// admitFutureHosts checks what would hold on any host that joins a rack, whatever its capacity.
func (r *resolver) admitFutureHosts(rack *topology.Rack) {
	if len(rack.Subnets) > 0 && !r.Topology.Alone {
		naming := r.byRack[rack.Name]
		r.joinable[rack] = r.view(Machine, naming, naming)
		r.admission.admit(r.joinable[rack], "any host that joins rack "+rack.Name, units.BothWays(units.Unlimited))
	}
}
