package site

import (
	"slices"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/controller/internal/peerpb"
	"github.com/parley-sdn/parley/internal/report/insight"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// Pack returns the lanes of some racks, for another controller to show.
func Pack(s *insight.Site) *peerpb.Snapshot {
	snapshot := new(peerpb.Snapshot)
	for _, service := range s.Policy.Services {
		snapshot.Services = append(snapshot.Services, service.Path)
	}
	for _, r := range s.Racks {
		p := &peerpb.Rack{Name: r.Of.Name}
		for i, d := range r.Demands {
			if i == 0 || d.Host != r.Demands[i-1].Host {
				p.HostNames = append(p.HostNames, d.Host.Name)
			}
			a := r.Allocations[i]
			p.Hosts, p.Branches, p.InRack = append(p.Hosts, uint32(len(p.HostNames)-1)), append(p.Branches, uint32(branchOf(d.Service, d.Direction))), append(p.InRack, d.InRack)
			p.DemandsBps, p.AllocationsBps, p.UsageBps = append(p.DemandsBps, int64(d.Rate)), append(p.AllocationsBps, int64(a.Rate)), append(p.UsageBps, int64(r.Usage[i]))
			p.Scopes, p.Causes, p.LimitsBps = append(p.Scopes, uint32(a.Limit.Scope)), append(p.Causes, encodeCause(a.Limit.Service)), append(p.LimitsBps, int64(a.Limit.Rate))
		}
		snapshot.Racks = append(snapshot.Racks, p)
	}
	return snapshot
}

// Unpack returns the racks of a snapshot by their names, without the lanes that p does not have.
func Unpack(p *policy.Policy, snapshot *peerpb.Snapshot) map[string]*insight.Rack {
	services := make([]*policy.Service, len(snapshot.GetServices())+1) // the last stands for one that is unknown
	for i, path := range snapshot.GetServices() {
		services[i] = p.Service(path)
	}
	service := func(index uint32) *policy.Service { return services[min(int(index), len(services)-1)] }
	racks := map[string]*insight.Rack{}
	for _, packed := range snapshot.GetRacks() {
		r, n := &insight.Rack{Of: p.Topology.Rack(packed.GetName())}, len(packed.GetHosts())
		lengths := []int{
			len(packed.GetBranches()), len(packed.GetInRack()), len(packed.GetDemandsBps()), len(packed.GetAllocationsBps()),
			len(packed.GetUsageBps()), len(packed.GetScopes()), len(packed.GetCauses()), len(packed.GetLimitsBps()),
		}
		if r.Of == nil || slices.Min(lengths) != n {
			continue
		}
		hosts := make([]*topology.Host, len(packed.GetHostNames())+1) // likewise
		for i, name := range packed.GetHostNames() {
			hosts[i] = p.Topology.Host(name)
		}
		for i, b := range packed.GetBranches()[:n] {
			d := allocator.Demand{
				Host: hosts[min(int(packed.GetHosts()[i]), len(hosts)-1)], Service: service(uint32(branch(b).serviceIndex())), Direction: branch(b).direction(),
				InRack: packed.GetInRack()[i], Rate: units.Rate(packed.GetDemandsBps()[i]),
			}
			if d.Host == nil || d.Host.Rack != r.Of || !p.OnHost(d.Host).Runs(d.Service) || !d.Service.IsLeaf() {
				continue
			}
			a := allocator.Allocation{Rate: units.Rate(packed.GetAllocationsBps()[i]), Limited: packed.GetAllocationsBps()[i] < packed.GetDemandsBps()[i]}
			a.Limit = allocator.Limit{Scope: min(policy.Scope(packed.GetScopes()[i]), policy.Fabric), Service: service(packed.GetCauses()[i] - 1), Rate: units.Rate(packed.GetLimitsBps()[i])}
			r.Demands, r.Allocations, r.Usage = append(r.Demands, d), append(r.Allocations, a), append(r.Usage, units.Rate(packed.GetUsageBps()[i]))
		}
		racks[r.Of.Name] = r
	}
	return racks
}
