package controller

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/status"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/controller/internal/peerpb"
	"github.com/parley-sdn/parley/controller/internal/site"
	"github.com/parley-sdn/parley/internal/report/endpoint"
	"github.com/parley-sdn/parley/internal/report/insight"
	"github.com/parley-sdn/parley/internal/report/warning"
)

// Other controllers are asked this often at most, and have this long to answer.
const surveyEvery, surveyPatience = 250 * time.Millisecond, 2 * time.Second

// An ownReport is what a controller knows first hand.
type ownReport struct {
	api.Status
	RackWarnings map[string][]api.Warning    `json:"rack_warnings"`
	RackBreaches map[string][]insight.Breach `json:"rack_breaches,omitempty"`
}

// A survey is what the other controllers have said. It is read-only.
type survey struct {
	assignment *assignment
	at         time.Time
	racks      map[string]*insight.Rack
	switches   []api.Switch
	warnings   []api.Warning
}

// A surveyor lets all readers share one survey.
type surveyor struct {
	mu   sync.Mutex
	last *survey
}

func (c *Controller) others(v *view) *survey {
	c.survey.mu.Lock()
	defer c.survey.mu.Unlock()
	if last := c.survey.last; last != nil && last.assignment == v.assignment && time.Since(last.at) < surveyEvery {
		return last
	}
	ctx, cancel := context.WithTimeout(context.Background(), surveyPatience)
	defer cancel()
	s := &survey{assignment: v.assignment, racks: map[string]*insight.Rack{}}
	var mu sync.Mutex
	var asking sync.WaitGroup
	for _, other := range c.peers.all() {
		asking.Go(func() {
			snapshot, err := other.Look(ctx, &peerpb.Follower{Name: c.self.Name})
			mu.Lock()
			defer mu.Unlock()
			if err = cmp.Or(err, s.add(snapshot)); err != nil {
				cause := fmt.Sprintf("%s cannot reach it at %s, and so shows nothing of its racks: %s", c.self.Name, other.Address, status.Convert(err).Message())
				s.warnings = append(s.warnings, warning.NoController.About("controller "+other.Name, cause))
			}
		})
	}
	asking.Wait()
	s.at, c.survey.last = time.Now(), s
	return s
}

func (s *survey) add(snapshot *peerpb.Snapshot) error {
	var report ownReport
	if err := json.Unmarshal(snapshot.GetStatus(), &report); err != nil {
		return err
	}
	racks := site.Unpack(s.assignment.policy, snapshot)
	for _, status := range report.Racks {
		if r := racks[status.Name]; r != nil {
			r.Status, r.Warnings = status, report.RackWarnings[status.Name]
			r.Breaches = report.RackBreaches[status.Name]
		}
	}
	maps.Copy(s.racks, racks)
	s.switches, s.warnings = append(s.switches, report.Switches...), append(s.warnings, report.Warnings...)
	return nil
}

// whole returns every rack. One that nobody speaks for has no lanes and no owner.
func (s *survey) whole(own *insight.Site) *insight.Site {
	racks := maps.Clone(s.racks)
	for _, r := range own.Racks {
		racks[r.Of.Name] = r
	}
	all := &insight.Site{Policy: own.Policy}
	for _, member := range own.Policy.Topology.Racks {
		r := racks[member.Name]
		if r == nil {
			r = &insight.Rack{Of: member, Status: api.Rack{Name: member.Name, Capacity: endpoint.Finite(member.Capacity()), Size: len(member.Hosts), Links: []api.Link{}}}
			r.Warnings = []api.Warning{warning.NoController.About("rack "+member.Name, "no controller answers for it")}
		}
		all.Racks = append(all.Racks, r)
	}
	return all
}

// Site returns the last round of every rack, whichever controller has it, or the error of Ready.
func (c *Controller) Site() (*insight.Site, error) {
	v := c.view.Load()
	if v.site == nil {
		return nil, v.ready()
	}
	return c.others(v).whole(v.site), nil
}

// Status returns the state of the controllers, switches, racks and agents of the whole site.
func (c *Controller) Status() api.Status {
	v := c.view.Load()
	whole := v.status()
	if v.site == nil {
		return whole
	}
	others := c.others(v)
	whole.Racks, whole.Warnings = []api.Rack{}, append(whole.Warnings, others.warnings...)
	counts := map[string]int{}
	for _, r := range others.whole(v.site).Racks {
		whole.Racks, whole.Warnings = append(whole.Racks, r.Status), append(whole.Warnings, r.Warnings...)
		counts[v.assignment.Rack(r.Of)]++
	}
	for _, m := range v.assignment.members {
		whole.Controllers = append(whole.Controllers, api.Controller{Name: m.Name, Address: m.Address, Version: m.Version, Racks: counts[m.Name], Fabric: m.Name == v.assignment.Leader})
	}
	whole.Switches = allSwitches(v, append(whole.Switches, others.switches...))
	// Controllers see some things alike, such as a link that is down.
	seen := map[api.Warning]bool{}
	whole.Warnings = slices.DeleteFunc(whole.Warnings, func(w api.Warning) bool {
		repeated := seen[w]
		seen[w] = true
		return repeated
	})
	slices.SortStableFunc(whole.Warnings, func(a, b api.Warning) int { return cmp.Compare(a.Severity, b.Severity) }) // critical comes first
	return whole
}

// allSwitches returns those of the topology in its order, and then the others.
func allSwitches(v *view, reported []api.Switch) []api.Switch {
	byDPID, all := map[string]api.Switch{}, []api.Switch{}
	for _, sw := range reported {
		byDPID[sw.DPID] = sw
	}
	for _, member := range v.assignment.policy.Topology.Switches {
		dpid := fmt.Sprintf("%#x", member.DPID)
		all = append(all, cmp.Or(byDPID[dpid], api.Switch{Name: member.Name, DPID: dpid}))
		delete(byDPID, dpid)
	}
	for _, dpid := range slices.Sorted(maps.Keys(byDPID)) {
		all = append(all, byDPID[dpid])
	}
	return all
}
