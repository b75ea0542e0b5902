package site

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/internal/orders"
	"github.com/parley-sdn/parley/internal/route"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// mostStrangers bounds the flows that tell strangers apart. Beyond it, every sender counts as one.
const mostStrangers = 16

var everyone = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}

// A planner remembers what each switch was last told under this policy.
type planner struct {
	plans   map[*topology.Switch]orders.Plan
	linksUp []bool
	routes  map[*topology.Switch]*route.Table
}

// Plans returns the plans that have changed. It comes after Round.
func (s *Site) Plans(now time.Time) (changed []orders.Plan) {
	s.reroute()
	strangers, before := s.strangers(), s.plans
	plans := make(map[*topology.Switch]*orders.Plan, len(before))
	for _, sw := range s.policy.Topology.Switches {
		plans[sw] = &orders.Plan{Policy: s.policy, Switch: sw, Routes: s.routes[sw], Unshaped: map[string]bool{}, Limits: map[lane.ID]units.Rate{}}
	}
	for _, r := range s.policy.Topology.Racks {
		if r.Switch != nil {
			s.planRack(now, s.outcomes[r], strangers, plans)
		}
	}
	s.plans = make(map[*topology.Switch]orders.Plan, len(plans))
	for sw, plan := range plans {
		if len(plan.Receivers) > 0 {
			plan.Strangers = strangers
		}
		if s.plans[sw] = *plan; !samePlan(before[sw], *plan) {
			changed = append(changed, *plan)
		}
	}
	return changed
}

// backstop returns the meter's rate for a limit that agents keep. It need not
// follow closely: an agent that makes use of the gap is found out.
func (s *Site) backstop(sw *topology.Switch, id lane.ID, limit units.Rate) units.Rate {
	if last := s.plans[sw].Limits[id]; limit <= last && limit >= last/2 {
		return last
	}
	return limit
}

func samePlan(a, b orders.Plan) bool {
	return a.Policy == b.Policy && a.Routes == b.Routes && maps.Equal(a.Limits, b.Limits) && maps.Equal(a.Unshaped, b.Unshaped) &&
		slices.Equal(a.Receivers, b.Receivers) && slices.Equal(a.Strangers, b.Strangers)
}

func (s *Site) reroute() {
	t := s.policy.Topology
	if t.Forwarding != (topology.Forwarding{}) {
		return
	}
	isUp := func(l *topology.Link) bool { return s.carries(l) > 0 }
	up := make([]bool, len(t.Links))
	for i, l := range t.Links {
		up[i] = isUp(l)
	}
	if s.routes == nil || !slices.Equal(up, s.linksUp) {
		s.routes, s.linksUp = route.Compute(t, isUp), up
	}
}

// strangers returns the addresses of the hosts that heed no feedback.
func (s *Site) strangers() []netip.Prefix {
	var hosts []*topology.Host
	for _, o := range s.outcomes {
		for name := range o.Unshaped {
			hosts = append(hosts, s.hosts[name].Host)
		}
	}
	if prefixes := topology.Cover(hosts); len(prefixes) <= mostStrangers {
		return prefixes
	}
	return everyone
}

// planRack has a rack's own switch police what its hosts send, and the switches next door what they receive.
func (s *Site) planRack(now time.Time, o *Outcome, strangers []netip.Prefix, plans map[*topology.Switch]*orders.Plan) {
	own, nextDoor, policed := plans[o.Of.Switch], s.nextDoor(o.Of), map[string]bool{}
	maps.Copy(own.Unshaped, o.Unshaped)
	// With no feedback to rely on, all that a host receives is metered exactly.
	exact := func(host string) bool { return o.Unshaped[host] || now.Before(s.hosts[host].defied) }
	for id, limit := range o.Limits {
		switch {
		case id.Direction == policy.TX && o.Unshaped[id.Host]:
			own.Limits[id] = limit
		case id.Direction == policy.TX:
			own.Limits[id] = s.backstop(own.Switch, id, limit)
		case !id.InRack:
			policed[id.Host] = true
			s.police(id, limit, exact(id.Host), len(strangers) > 0, nextDoor, plans)
		}
	}
	for _, h := range o.Of.Hosts {
		if !policed[h.Name] && len(strangers) == 0 {
			continue
		}
		for _, far := range nextDoor {
			if plans[far].Receivers = append(plans[far].Receivers, h); exact(h.Name) {
				plans[far].Unshaped[h.Name] = true
			}
		}
	}
}
