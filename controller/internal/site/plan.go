package site

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/parley-sdn/parley/controller/internal/peerpb"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/internal/loop/route"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

const (
	// mostStrangers bounds the flows that tell strangers apart. Beyond it, every sender counts as one.
	mostStrangers = 16
	// noticeLasts is as long as a live meter outlasts its controller.
	noticeLasts = time.Minute
)

var everyone = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}

// A planner works only on what has changed.
type planner struct {
	touched   []*rack
	linksUp   []bool
	routes    map[*topology.Switch]*route.Table
	strangers []netip.Prefix // the addresses of the site's hosts that heed no feedback

	allStale, routesStale, strangersStale bool
}

func (p *planner) touch(r *rack) { p.touched = append(p.touched, r) }

// Plans returns the plans that have changed, of the switches that are owned. It comes after Round.
func (s *Site) Plans(now time.Time) (changed []orders.Plan) {
	p := &s.planner
	s.reroute()
	for _, r := range p.touched {
		p.strangersStale = p.strangersStale || !r.learning && !slices.Equal(r.notice.GetUnshaped(), s.unshaped(r))
	}
	if p.strangersStale && s.findStrangers() {
		p.touched, p.allStale = s.owned, true
	}
	for _, r := range p.touched {
		if r.Switch != nil {
			s.switches[r.Switch.DPID].stale = true
		}
		if !r.learning {
			s.note(now, r, &peerpb.Notice{Rack: r.Name, Unshaped: s.unshaped(r), Asks: s.asks(now, r)})
		}
	}
	for _, sw := range s.switches {
		if sw.isOwned() && (sw.stale || p.allStale) {
			plan := s.plan(now, sw)
			if !samePlan(sw.plan, plan) {
				changed = append(changed, plan)
			}
			sw.plan, sw.stale = plan, false
		}
	}
	p.touched, p.allStale, p.strangersStale = nil, false, false
	return changed
}

// unshaped returns the hosts of a rack that heed no feedback.
func (s *Site) unshaped(r *rack) []string {
	if !r.isOwned || r.learning {
		return r.notice.GetUnshaped()
	}
	return slices.Sorted(maps.Keys(r.outcome.Unshaped))
}

func (s *Site) note(now time.Time, r *rack, notice *peerpb.Notice) {
	changed := !proto.Equal(r.notice, notice)
	s.planner.strangersStale = s.planner.strangersStale || !slices.Equal(r.notice.GetUnshaped(), notice.GetUnshaped())
	for _, l := range r.Uplinks {
		far := s.switches[l.FarEnd(r.Switch).Switch.DPID]
		far.stale = far.stale || changed || far.plan.Learning
	}
	s.news = s.news || r.isOwned && (changed || r.noticed.Before(r.gained))
	r.notice, r.noticed = notice, now
}

// findStrangers reports whether they have changed.
func (s *Site) findStrangers() bool {
	var hosts []*topology.Host
	for _, r := range s.racks {
		for _, name := range s.unshaped(r) {
			if h := s.hosts[name]; h != nil {
				hosts = append(hosts, h.Host)
			}
		}
	}
	before := s.planner.strangers
	s.planner.strangers = topology.Cover(hosts)
	if len(s.planner.strangers) > mostStrangers {
		s.planner.strangers = everyone
	}
	return !slices.Equal(before, s.planner.strangers)
}

func (s *Site) reroute() {
	t, p := s.policy.Topology, &s.planner
	if t.Forwarding != (topology.Forwarding{}) || p.routes != nil && !p.routesStale {
		return
	}
	isUp := func(l *topology.Link) bool { return s.carries(l) > 0 }
	up := make([]bool, len(t.Links))
	for i, l := range t.Links {
		up[i] = isUp(l)
	}
	p.routesStale = false
	if p.routes == nil || !slices.Equal(up, p.linksUp) {
		p.routes, p.linksUp, p.allStale = route.Compute(t, isUp), up, true
	}
}

// plan has a switch police what the hosts of its rack send, and what those of the racks next door receive.
func (s *Site) plan(now time.Time, sw *switchState) orders.Plan {
	plan := orders.Plan{
		Policy: s.policy, Switch: sw.Switch, Routes: s.planner.routes[sw.Switch], Epoch: s.roster.Epoch,
		Unshaped: map[string]bool{}, Limits: make(map[lane.ID]units.Rate, len(sw.plan.Limits)),
	}
	for _, r := range sw.racks {
		if r.Rack == sw.Rack {
			plan.Learning = plan.Learning || r.learning
			sw.planSenders(r.outcome, &plan)
			continue
		}
		plan.Learning = plan.Learning || now.Before(r.awaited) || r.noticed.Before(sw.gained) && now.Sub(sw.gained) < patience+time.Second
		for _, ask := range r.notice.GetAsks() {
			if ask.GetDpid() == sw.DPID && now.Sub(r.noticed) < noticeLasts {
				s.planReceivers(ask, &plan)
			}
		}
	}
	if len(plan.Receivers) > 0 {
		plan.Strangers = s.planner.strangers
	}
	return plan
}

func (sw *switchState) planSenders(o *Outcome, plan *orders.Plan) {
	maps.Copy(plan.Unshaped, o.Unshaped)
	for id, limit := range o.Limits {
		if id.Direction != policy.TX {
			continue
		}
		// The meter of a limit that an agent keeps need not follow closely: an agent that makes use of the gap is found out.
		if last := sw.plan.Limits[id]; !o.Unshaped[id.Host] && sw.plan.Policy == plan.Policy && limit <= last && limit >= last/2 {
			limit = last
		}
		plan.Limits[id] = limit
	}
}

func (s *Site) planReceivers(ask *peerpb.Ask, plan *orders.Plan) {
	for _, name := range ask.GetReceivers() {
		if h := s.hosts[name]; h != nil {
			plan.Receivers = append(plan.Receivers, h.Host)
		}
	}
	for _, name := range ask.GetExact() {
		plan.Unshaped[name] = true
	}
	for _, l := range ask.GetLimits() {
		plan.Limits[toLane(l)] = units.Rate(l.GetRateBps())
	}
}

func samePlan(a, b orders.Plan) bool {
	return a.Policy == b.Policy && a.Routes == b.Routes && a.Epoch == b.Epoch && a.Learning == b.Learning &&
		maps.Equal(a.Limits, b.Limits) && maps.Equal(a.Unshaped, b.Unshaped) && slices.Equal(a.Receivers, b.Receivers) && slices.Equal(a.Strangers, b.Strangers)
}
