package site

import (
	"fmt"
	"math"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/controller/internal/roster"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/testkit/seeded"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// A cluster is some simulated controllers, whose hosts are hungry in some lanes.
type cluster struct {
	policy *policy.Policy
	sites  map[string]*Site
	hungry []lane.ID
	now    time.Time
	last   map[string]*Outcome // by rack
}

func newCluster(t rapid.TB, services string, hungry ...lane.ID) *cluster {
	racks := ""
	for i := range 4 {
		racks += fmt.Sprintf("{name: r%d, rate: %dMbit, hosts: {name: h%[1]d, rate: 1Gbit}},", i, 50*(i+1))
	}
	p, _, err := policy.Check(document.File{Data: []byte("{kind: topology, version: 1, racks: [" + racks + "]}\n---\n{kind: policy, version: 1, services: [" + services + "]}")})
	if err != nil {
		t.Fatalf("%v", err)
	}
	return &cluster{policy: p, sites: map[string]*Site{}, hungry: hungry, now: time.Unix(1e9, 0), last: map[string]*Outcome{}}
}

func (c *cluster) assign(members ...string) {
	before := c.sites
	c.sites = map[string]*Site{}
	for _, name := range members {
		c.sites[name] = before[name]
		if before[name] == nil {
			c.sites[name] = New(c.now)
		}
		c.sites[name].Assign(c.now, c.policy, roster.New(c.policy.Topology, name, 1, members))
	}
}

// second calls check with each outcome. The controllers exchange digests unless they are cut off.
func (c *cluster) second(cutOff bool, check func(*Outcome)) {
	c.now = c.now.Add(time.Second)
	for _, s := range c.sites {
		for _, host := range c.policy.Topology.HostNames() {
			usage := map[lane.ID]lane.Usage{}
			for _, id := range c.hungry {
				if id.Host == host {
					usage[id] = hungry
				}
			}
			s.Report(host, Report{At: c.now, Attached: true, Shaping: true, Usage: reported(usage)}, false)
		}
	}
	for range 6 {
		for name, s := range c.sites {
			for _, o := range s.Step(c.now).Outcomes {
				c.last[o.Of.Name] = o
				if check != nil {
					check(o)
				}
			}
			for reader, other := range c.sites {
				if reader != name && !cutOff {
					other.Hear(c.now, name, s.Digest(reader))
				}
			}
		}
	}
}

func TestControllersComeToWhatOneAllocatorWould(t *testing.T) {
	seeded.Check(t, 100, func(t *rapid.T) {
		number := func(low, high int) int { return rapid.IntRange(low, high).Draw(t, "n") }
		c := newCluster(t, fmt.Sprintf("{name: p, fabric: {max: %dMbit}, services: [{name: a, fabric: {weight: %d}}, {name: b, fabric: {max: %dMbit}}]}, {name: c}",
			number(10, 400)+1, number(1, 3), number(5, 200)))
		var demands []allocator.Demand
		for _, host := range c.policy.Topology.HostNames() {
			for _, service := range []string{"p/a", "p/b", "c"} {
				if rapid.Bool().Draw(t, "hungry") {
					c.hungry = append(c.hungry, lane.ID{Host: host, Service: service})
					demands = append(demands, allocator.Demand{Host: c.policy.Topology.Host(host), Service: c.policy.Service(service), Rate: units.Unlimited})
				}
			}
		}
		c.assign([]string{"x", "y", "z"}[:number(1, 3)]...)
		for range 5 {
			c.second(false, nil)
		}
		joint, _ := new(allocator.Allocator).Allocate(c.policy, demands)
		for i, id := range c.hungry {
			if got := c.last[demands[i].Host.Rack.Name].Limits[id]; math.Abs(float64(got)/float64(joint[i].Rate)-1) > 0.03 {
				t.Fatalf("%v gets %v, want %v", id, got, joint[i].Rate)
			}
		}
	})
}

func TestTheFabricOutlastsItsController(t *testing.T) {
	c := newCluster(t, "{name: a, fabric: {max: 40Mbit}}", lane.ID{Host: "h0", Service: "a"}, lane.ID{Host: "h1", Service: "a"}, lane.ID{Host: "h2", Service: "a"}, lane.ID{Host: "h3", Service: "a"})
	steady := func(o *Outcome) {
		if got := o.Grants[lane.ID{Host: o.Of.Hosts[0].Name, Service: "a"}]; !o.Hold && got != 10*mbit {
			t.Fatalf("%s gets %v", o.Of.Name, got)
		}
	}
	for _, members := range [][]string{{"x", "y"}, {"y"}, {"y", "z"}, {"z", "x"}} {
		c.assign(members...)
		c.second(false, steady)
	}
	for range 50 {
		c.second(true, steady)
	}
	c.second(true, nil)
	o := c.sites["x"].schedule.owned[0].outcome
	if len(o.Warnings) != 1 || o.Warnings[0].Code != "no_fabric" || o.Allocations[0].Rate != 40*mbit {
		t.Errorf("after the timeout: %+v", o)
	}
}

func TestANewOwnerHoldsUntilItHasHeardEveryHost(t *testing.T) {
	s := simulate(t)
	s.schedule.racks["r"].learning = true
	s.Report("h1", Report{At: s.now, Attached: true, Shaping: true, Usage: reported(map[lane.ID]lane.Usage{a: {Rate: 59 * mbit}}), Found: map[lane.ID]units.Rate{a: 60 * mbit}}, true)
	s.second()
	if !s.last.Hold || !s.planOf("tor").Learning || !s.planOf("spine1").Learning {
		t.Error("it acts on one host's word")
	}
	s.agent(b, hungry)
	s.second()
	s.expect(60*mbit, 30*mbit)
}
