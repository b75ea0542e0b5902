package site

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/endpoint"
	"github.com/parley-sdn/parley/internal/warning"
	"github.com/parley-sdn/parley/policy"
)

// assess fills in the status and the warnings of a rack and its hosts.
func (s *Site) assess(now time.Time, o *Outcome) {
	warn := func(kind warning.Kind, subject, format string, args ...any) {
		o.Warnings = append(o.Warnings, kind.About(subject, fmt.Sprintf(format, args...)))
	}
	view, capacity := s.policy.OnRack(o.Rack), s.capacity(o.Rack)
	guaranteed := max(view.Guaranteed(policy.TX), view.Guaranteed(policy.RX))
	o.Status = api.Rack{Name: o.Rack.Name, Capacity: endpoint.Finite(capacity), Degraded: capacity < guaranteed, Hosts: []api.Host{}}
	if o.Status.Degraded {
		warn(warning.Degraded, "rack "+o.Rack.Name, "its live links give %v, and %v is guaranteed; the guarantees have shrunk in proportion", capacity, guaranteed)
	}
	for _, member := range o.Rack.Hosts {
		h := s.hosts[member.Name]
		o.Status.Hosts = append(o.Status.Hosts, api.Host{Name: h.Name, Attached: h.report.Attached, Shaping: h.isShaping(now)})
		cause := "no agent is attached"
		if h.report.Attached {
			cause = "its agent does not shape: " + cmp.Or(h.report.Problem, "it is silent")
		}
		switch {
		case h.isDistrusted(now):
			warn(warning.UnderReports, "host "+h.Name, "it sends more than its agent reports or was granted; its switch counts and meters it")
		case !o.Unshaped[h.Name]:
		case s.switchOf(o.Rack) != nil:
			warn(warning.NoAgent, "host "+h.Name, "%s; its switch counts and meters it", cause)
		default:
			warn(warning.Unenforced, "host "+h.Name, "%s, and no switch stands in", cause)
		}
	}
}

// Switches returns the state of the topology's switches, then of any others that are connected.
func (s *Site) Switches() (list []api.Switch, warnings []api.Warning) {
	list = []api.Switch{}
	others := maps.Clone(s.switches)
	for _, sw := range s.policy.Topology.Switches {
		state := cmp.Or(s.switches[sw.DPID], new(switchState))
		delete(others, sw.DPID)
		list = append(list, api.Switch{Name: sw.Name, DPID: fmt.Sprintf("%#x", sw.DPID), Connected: state.connected, Programmed: !state.At.IsZero()})
		if !state.connected {
			warnings = append(warnings, warning.NoSwitch.About("switch "+sw.Name, "it is not connected, so it counts and meters no host"))
		}
		for _, cause := range state.Warnings {
			warnings = append(warnings, warning.SwitchTrouble.About("switch "+sw.Name, cause))
		}
	}
	for _, l := range s.policy.Topology.Links {
		if s.carries(l) == 0 {
			subject := fmt.Sprintf("link %s:%d to %s:%d", l.From.Switch.Name, l.From.Number, l.To.Switch.Name, l.To.Number)
			warnings = append(warnings, warning.LinkDown.About(subject, "one of its ports is down, blocked or missing"))
		}
	}
	for _, dpid := range slices.Sorted(maps.Keys(others)) {
		if name := fmt.Sprintf("%#x", dpid); others[dpid].connected {
			list = append(list, api.Switch{DPID: name, Connected: true})
			warnings = append(warnings, warning.UnknownSwitch.About("switch "+name, "no topology has this dpid; the switch is left as it is"))
		}
	}
	return list, warnings
}
