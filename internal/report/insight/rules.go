package insight

import (
	"fmt"
	"slices"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/policy"
)

// rulesOf returns the stated rules of a service and of those above it, the topmost first.
func rulesOf(service *policy.Service) []api.Rule {
	if service == nil {
		return nil
	}
	return append(rulesOf(service.Parent), toRules(service.StatedRules())...)
}

// changeNotes returns what a forecast cannot know about the rules of the next policy.
func changeNotes(now, next *policy.Policy, flowing bool) (notes []string) {
	if flowing && !sameRules(now, next) {
		notes = append(notes, "Matches change. The forecast leaves all traffic with the service that has it now, as far as that still exists.")
	}
	if paths := changedWorkloads(now, next); len(paths) > 0 {
		notes = append(notes, fmt.Sprintf("Only a host can see whose traffic is whose, so the forecast cannot know what the changed rules of %s will take, "+
			"nor whether the workloads that they name exist. Look at \"parley top\" after the change.", strict.Abridge(paths)))
	}
	return notes
}

func sameRules(a, b *policy.Policy) bool {
	if slices.ContainsFunc(b.OnFabric().Rules, orders.NamesOutside) && !slices.Equal(a.Topology.Prefixes(), b.Topology.Prefixes()) {
		return false
	}
	return slices.EqualFunc(a.OnFabric().Rules, b.OnFabric().Rules, func(x, y policy.Rule) bool { return x.Match == y.Match && x.Service.Path == y.Service.Path })
}

// changedWorkloads returns the services of the next policy that have other rules for workloads than now.
func changedWorkloads(now, next *policy.Policy) (paths []string) {
	for _, s := range next.Services {
		var before []policy.Match
		if old := now.Service(s.Path); old != nil {
			before = workloadMatches(old)
		}
		if after := workloadMatches(s); len(after) > 0 && !slices.Equal(before, after) {
			paths = append(paths, s.Path)
		}
	}
	return paths
}

// workloadMatches returns those of a service's own that name a workload.
func workloadMatches(s *policy.Service) (matches []policy.Match) {
	for _, r := range s.StatedRules() {
		matches = append(matches, r.Matches...)
	}
	return slices.DeleteFunc(matches, func(m policy.Match) bool { return m.Workload.IsEmpty() })
}
