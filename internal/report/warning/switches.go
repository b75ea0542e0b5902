package warning

import (
	"fmt"
	"slices"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/policy"
)

// beyondSwitches returns the warnings about rules that the site's switches cannot enforce, one for each reason.
func beyondSwitches(p *policy.Policy) (list []api.Warning) {
	services := servicesAtSwitches(p)
	if at, paths := findRules(services, func(m policy.Match) bool { return !m.Workload.IsEmpty() }); len(paths) > 0 {
		cause := fmt.Sprintf("no switch can see the workloads of %s; it holds a host with an agent to its total, and for one with none it passes over those rules", strict.Abridge(paths))
		list = append(list, AgentsOnly.About(at, cause))
	}
	at, paths := findRules(services, func(m policy.Match) bool { return m.Outside })
	if len(paths) == 0 {
		return list
	}
	if count := len(p.Topology.Prefixes()); count > orders.MostSitePrefixes {
		cause := fmt.Sprintf("no switch can tell the outside peers of %s, since the site's addresses take %d prefixes, and it has flows for %d; list the racks' subnets",
			strict.Abridge(paths), count, orders.MostSitePrefixes)
		list = append(list, AgentsOnly.About(at, cause))
	}
	return list
}

// servicesAtSwitches returns those that run in a rack with a switch.
func servicesAtSwitches(p *policy.Policy) []*policy.Service {
	var views []*policy.View
	for _, r := range p.Topology.Racks {
		if view := p.OnRack(r); r.Switch != nil && !slices.Contains(views, view) {
			views = append(views, view)
		}
	}
	return slices.DeleteFunc(slices.Clone(p.Services), func(s *policy.Service) bool {
		return !slices.ContainsFunc(views, func(view *policy.View) bool { return view.Runs(s) })
	})
}

// findRules returns the paths of the services that have a rule with such a Match, and the place of the first of those rules.
func findRules(services []*policy.Service, isSuch func(policy.Match) bool) (at string, paths []string) {
	for _, s := range services {
		rules := s.StatedRules()
		i := slices.IndexFunc(rules, func(r policy.StatedRule) bool { return slices.ContainsFunc(r.Matches, isSuch) })
		if i < 0 {
			continue
		}
		if len(paths) == 0 {
			at = rules[i].At.String()
		}
		paths = append(paths, s.Path)
	}
	return at, paths
}
