package site

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/report/endpoint"
	"github.com/parley-sdn/parley/internal/report/warning"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// assess fills in the status and the warnings of a rack and its hosts.
func (s *Site) assess(now time.Time, r *rack) {
	o := r.outcome
	capacity, guaranteed := s.capacity(o.Of), mostGuaranteed(s.policy.OnRack(o.Of))
	o.Status = api.Rack{
		Name: r.Name, Owner: s.roster.Self, Learning: r.learning,
		Capacity: endpoint.Finite(capacity), Degraded: capacity < guaranteed, Size: len(r.Hosts), Links: s.links(r.Rack),
		Limited: o.Status.Limited, Hosts: slices.Grow([]api.Host(nil), len(r.Hosts)),
	}
	if o.Status.Degraded {
		cause := fmt.Sprintf("its live links give %v, and %v is guaranteed; the guarantees have shrunk in proportion", capacity, guaranteed)
		o.Warnings = append(o.Warnings, warning.Degraded.About("rack "+o.Of.Name, cause))
	}
	if s.policy.BoundsFabric() && r.shares.at.IsZero() && now.Sub(r.gained) >= patience && now.Sub(s.fabric.bound) >= patience {
		o.Warnings = append(o.Warnings, warning.NoFabric.About("rack "+r.Name, "it has no word from the controller of the fabric, so each fabric max holds for this rack by itself"))
	}
	load := [2]*units.Rate{&o.Status.TX, &o.Status.RX}
	for i, d := range o.Demands {
		if !d.InRack {
			*load[d.Direction] = load[d.Direction].Add(o.Usage[i])
		}
	}
	var troubles []api.Warning
	for _, member := range o.Of.Hosts {
		h := s.hosts[member.Name]
		status := api.Host{Name: h.Name, Attached: h.report.Attached, Shaping: h.isShaping(now), Version: h.report.Version}
		if h.capacity() < h.Capacity() {
			status.Capacity = new(h.capacity())
		}
		o.Status.Hosts = append(o.Status.Hosts, status)
		if h.isShaping(now) {
			o.Status.Agents++
			troubles = append(troubles, s.findings(h)...)
		}
		if kind, cause := s.trouble(now, h); cause != "" {
			troubles = append(troubles, kind.About(h.Name, cause))
		}
	}
	o.Warnings = append(o.Warnings, gather(o.Of, troubles)...)
	o.Breaches = s.checkPromises(now, r)
	o.Warnings = append(o.Warnings, breachWarnings(o.Of, o.Breaches)...)
}

// mostGuaranteed returns the sum of the guarantees in a place, in the direction that has more.
func mostGuaranteed(view *policy.View) units.Rate {
	return max(view.Guaranteed(policy.TX), view.Guaranteed(policy.RX))
}

// trouble returns what is wrong with a host, if anything is.
func (s *Site) trouble(now time.Time, h *host) (kind warning.Kind, cause string) {
	cause = "no agent is attached"
	if h.report.Attached {
		cause = "its agent does not shape: " + cmp.Or(h.report.Problem, "it is silent")
	}
	switch {
	case h.report.Contested:
		return warning.TwoAgents, "two agents keep attaching under this name; one of them has the wrong --name"
	case h.isDistrusted(now):
		return warning.UnderReports, "it sends more than its agent reports or was granted; its switch counts and meters it"
	case !h.isUnshaped(now):
		return kind, ""
	case s.switchOf(h.Rack) != nil:
		return warning.NoAgent, cause + "; its switch counts and meters it"
	}
	return warning.Unenforced, cause + ", and no switch stands in"
}

// gather makes one warning of those that many hosts of a rack have alike. Their subjects are the hosts' names.
func gather(r *topology.Rack, troubles []api.Warning) (warnings []api.Warning) {
	const many = 4
	names := map[string][]string{}
	for _, w := range troubles {
		names[w.Cause] = append(names[w.Cause], w.Subject)
	}
	for _, w := range troubles {
		switch alike := names[w.Cause]; {
		case len(alike) < many:
			w.Subject = "host " + w.Subject
		case alike[0] == w.Subject:
			w.Subject, w.Cause = "rack "+r.Name, fmt.Sprintf("on each of %s, %s and %d more hosts, %s", alike[0], alike[1], len(alike)-2, w.Cause)
		default:
			continue
		}
		warnings = append(warnings, w)
	}
	return warnings
}

func (s *Site) links(r *topology.Rack) []api.Link {
	links := make([]api.Link, len(r.Uplinks))
	for i, l := range r.Uplinks {
		links[i] = api.Link{From: l.End(r.Switch).String(), To: l.FarEnd(r.Switch).String(), Rate: endpoint.Finite(s.carries(l))}
		if sw := s.switchOf(r); sw != nil {
			load := sw.Loads[l.End(r.Switch).Number]
			links[i].TX, links[i].RX = load[policy.TX], load[policy.RX]
		}
	}
	return links
}

// Switches returns the state of the switches that are owned, then of those that no topology has.
func (s *Site) Switches() (list []api.Switch, warnings []api.Warning) {
	for _, member := range s.policy.Topology.Switches {
		sw := s.switches[member.DPID]
		if !sw.isOwned() {
			continue
		}
		list = append(list, api.Switch{Name: sw.Name, DPID: fmt.Sprintf("%#x", sw.DPID), Owner: s.roster.Self, Connected: sw.connected, Programmed: sw.Programmed})
		if !sw.connected {
			warnings = append(warnings, warning.NoSwitch.About("switch "+sw.Name, "it is not connected to its owner, so it counts and meters no host"))
		}
		for _, cause := range sw.Warnings {
			warnings = append(warnings, warning.SwitchTrouble.About("switch "+sw.Name, cause))
		}
	}
	for _, l := range s.policy.Topology.Links {
		if s.carries(l) == 0 {
			warnings = append(warnings, warning.LinkDown.About(fmt.Sprintf("link %v to %v", l.From, l.To), "one of its ports is down, blocked or missing"))
		}
	}
	for _, dpid := range slices.Sorted(maps.Keys(s.switches)) {
		if s.switches[dpid].Switch == nil {
			name := fmt.Sprintf("%#x", dpid)
			list = append(list, api.Switch{DPID: name, Connected: true})
			warnings = append(warnings, warning.UnknownSwitch.About("switch "+name, "no topology has this dpid; the switch is left as it is"))
		}
	}
	return list, warnings
}
