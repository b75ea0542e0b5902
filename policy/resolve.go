package policy

import (
	"fmt"
	"maps"
	"slices"

	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// A resolver makes and admits the Views of a Policy.
type resolver struct {
	*Policy
	admission *admission
	// byHost and byRack hold the indexes of the selectors that name each place, by its name.
	byHost map[string][]int
	byRack map[string][]int
	// shared holds the Views made so far, by their scope and selectors.
	shared map[string]*View
	// sized holds those of them that have percentages, at each capacity where they hold.
	sized map[sizing]*View
}

// A sizing is a View at a capacity.
type sizing struct {
	view     *View
	capacity units.Duplex
}

// resolve makes and admits the View of every host and rack, and of the fabric. It returns the faults behind the problems.
func (p *Policy) resolve(problems *strict.Problems) *admission {
	p.hosts = map[*topology.Host]*View{}
	p.racks = map[*topology.Rack]*View{}
	p.joinable = map[*topology.Rack]*View{}
	p.lowered = map[any]Lowering{}

	r := newResolver(p)
	for _, rack := range p.Topology.Racks {
		r.resolveRack(rack)
		r.admitFutureHosts(rack)
	}
	if len(p.Topology.Racks) == 0 {
		r.admitWithoutTopology()
	}
	r.resolveFabric()
	r.admission.admitEach(p.Services)
	r.admission.report(problems)
	r.compileHosts(problems)
	for s, view := range r.sized { // They were copied before their rules were compiled.
		*view = *s.view.At(s.capacity)
	}
	return r.admission
}

func newResolver(p *Policy) *resolver {
	r := &resolver{
		Policy:    p,
		admission: newAdmission(),
		byHost:    map[string][]int{},
		byRack:    map[string][]int{},
		shared:    map[string]*View{},
		sized:     map[sizing]*View{},
	}
	for i, sel := range p.selectors {
		for _, host := range sel.hosts {
			r.byHost[host.Name] = append(r.byHost[host.Name], i)
		}
		for _, rack := range sel.racks {
			r.byRack[rack.Name] = append(r.byRack[rack.Name], i)
		}
	}
	return r
}

// view returns the View for some selectors, which are given by index. Equal arguments give the same View.
func (r *resolver) view(scope Scope, runs, covers []int) *View {
	key := fmt.Sprint(scope, runs, covers)
	if r.shared[key] == nil {
		r.shared[key] = newView(r.root, scope, r.selected(runs), r.selected(covers))
	}
	return r.shared[key]
}

// viewAt is like View.At, but equal arguments give the same View.
func (r *resolver) viewAt(view *View, capacity units.Duplex) *View {
	if !view.hasPercentages {
		return view
	}
	key := sizing{view, capacity}
	if r.sized[key] == nil {
		r.sized[key] = view.At(capacity)
	}
	return r.sized[key]
}

// admitQueue admits a View at a host or a rack, and returns it as it holds there.
// Objectives come first, because they lower the capacity that percentages are of.
func (r *resolver) admitQueue(view *View, q queue) *View {
	met := r.lower(r.admission, view, q)
	capacity := q.rates.Scale(*q.peakLoad)
	view = r.viewAt(view, capacity)
	r.admission.admitUnderMax(view, q, met)
	r.admission.admit(view, q.name, capacity)
	return view
}

func (r *resolver) selected(indexes []int) selection {
	set := selection{}
	for _, i := range indexes {
		set[r.selectors[i]] = true
	}
	return set
}

// resolveRack resolves a rack and its hosts.
func (r *resolver) resolveRack(rack *topology.Rack) {
	// A service runs in a rack if it runs on any of its hosts, but an override must name the rack itself.
	inRack := slices.Clone(r.byRack[rack.Name])
	for _, host := range rack.Hosts {
		r.resolveHost(host)
		inRack = append(inRack, r.byHost[host.Name]...)
	}
	view := r.view(Rack, inRack, r.byRack[rack.Name])
	r.racks[rack] = r.admitQueue(view, queue{rack, "rack " + rack.Name, rack.LineRates(), &rack.PeakLoad})
}

func (r *resolver) resolveHost(host *topology.Host) {
	naming := slices.Concat(r.byRack[host.Rack.Name], r.byHost[host.Name])
	view := r.view(Machine, naming, naming)
	r.hosts[host] = r.admitQueue(view, queue{host, "host " + host.Name, host.Rates(), &host.PeakLoad})
}

// admitWithoutTopology checks what would hold on any host and in any rack, whatever their capacities.
func (r *resolver) admitWithoutTopology() {
	unknown := units.BothWays(units.Unlimited)
	anyHost := r.view(Machine, nil, nil)
	r.shared[""] = anyHost
	r.admission.admit(anyHost, "any host", unknown)
	r.admission.admit(r.view(Rack, nil, nil), "any rack", unknown)
}

// resolveFabric resolves the fabric, in which every service runs and no override holds.
func (r *resolver) resolveFabric() {
	everywhere := selection{}
	for _, sel := range r.selectors {
		everywhere[sel] = true
	}
	capacity := units.BothWays(r.Topology.FabricRate)
	r.fabric = newView(r.root, Fabric, everywhere, nil).At(capacity)
	r.admission.admit(r.fabric, "the fabric", capacity)
	r.boundsFabric = r.Topology.FabricRate != units.Unlimited || slices.ContainsFunc(r.Services, r.fabric.hasMax)
	if full := r.fabric.compile(); full != nil {
		r.fabric.Rules = nil
	}
}

// compileHosts compiles the rules of each distinct machine View.
func (r *resolver) compileHosts(problems *strict.Problems) {
	for _, key := range slices.Sorted(maps.Keys(r.shared)) {
		view := r.shared[key]
		if view.scope != Machine {
			continue
		}
		if full := view.compile(); full != nil {
			problems.Add(full.at, "with service %s a host has more than %d rules; use fewer, or limit services to their hosts", full.Path, MaxRules)
		}
	}
}
