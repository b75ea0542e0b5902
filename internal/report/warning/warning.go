// Package warning lists the kinds of warning that a controller gives.
//
// A Kind fixes a code and a severity, and About adds the subject and the cause.
// Clients and alert rules match on the codes, so a released code must not change.
package warning

import (
	"slices"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/policy"
)

// Kind is a warning without its particulars.
type Kind struct {
	code     string
	severity api.Severity
}

// The kinds. docs/api.md describes each.
var (
	BadDocument    = Kind{"bad_document", api.Critical}
	NoEffect       = Kind{"no_effect", api.Notice}
	NoEtcd         = Kind{"no_etcd", api.Critical}
	EtcdFull       = Kind{"etcd_full", api.Critical}
	EtcdTrouble    = Kind{"etcd_trouble", api.Critical}
	NoSwitch       = Kind{"no_switch", api.Notice}
	UnknownSwitch  = Kind{"unknown_switch", api.Notice}
	SwitchTrouble  = Kind{"switch_trouble", api.Critical}
	LinkDown       = Kind{"link_down", api.Notice}
	Degraded       = Kind{"degraded", api.Critical}
	NoAgent        = Kind{"no_agent", api.Notice}
	Unenforced     = Kind{"unenforced", api.Critical}
	UnderReports   = Kind{"under_reports", api.Notice}
	TwoAgents      = Kind{"two_agents", api.Critical}
	OldAgent       = Kind{"old_agent", api.Critical}
	TwoControllers = Kind{"two_controllers", api.Critical}
	NoController   = Kind{"no_controller", api.Critical}
	NoFabric       = Kind{"no_fabric", api.Critical}
	Expiring       = Kind{"certificate_expires", api.Critical}
	OverLimit      = Kind{"over_limit", api.Critical}
	UnderGuarantee = Kind{"under_guarantee", api.Critical}
	UnseenTraffic  = Kind{"unseen_traffic", api.Critical}
	NoFeedback     = Kind{"no_feedback", api.Critical}
	RulesMiss      = Kind{"rules_miss_traffic", api.Critical}
	JoinRefused    = Kind{"join_refused", api.Critical}
	JoinedInPart   = Kind{"joined_in_part", api.Notice}
	ObserveOnly    = Kind{"observe_only", api.Notice}
	AgentsOnly     = Kind{"agents_only", api.Notice}
	LoweredLoad    = Kind{"lowered_load", api.Notice}
)

// Standing lists the kinds that a controller can raise about its own part of the site. Each has a metric series from the start.
var Standing = []Kind{
	BadDocument, NoEtcd, NoSwitch, UnknownSwitch, SwitchTrouble, LinkDown, Degraded, NoAgent, Unenforced, UnderReports, TwoAgents, TwoControllers, NoFabric, Expiring, ObserveOnly,
	OverLimit, UnderGuarantee, UnseenTraffic, NoFeedback, EtcdFull, EtcdTrouble, JoinRefused, JoinedInPart, OldAgent, RulesMiss,
}

// Is reports whether a warning is of one of some kinds.
func Is(w api.Warning, kinds ...Kind) bool {
	return slices.Contains(kinds, Kind{w.Code, w.Severity})
}

// IsBrokenPromise reports whether a warning comes from a check of what traffic really does.
func IsBrokenPromise(w api.Warning) bool {
	return Is(w, OverLimit, UnderGuarantee, UnseenTraffic, NoFeedback)
}

// About returns a warning of this kind.
func (k Kind) About(subject, cause string) api.Warning {
	return api.Warning{Code: k.code, Severity: k.severity, Subject: subject, Cause: cause}
}

// Of returns the warnings for a policy's author: what has no effect, what no switch can enforce, what lowers a peak load, and whether it is enforced.
func Of(p *policy.Policy) (list []api.Warning) {
	for _, c := range p.Cautions() {
		list = append(list, NoEffect.About(c.Place.String(), c.Message))
	}
	list = append(list, beyondSwitches(p)...)
	for _, l := range p.Lowerings() {
		list = append(list, LoweredLoad.About(l.Place.String(), l.Message))
	}
	return append(list, Mode(p)...)
}

// Mode returns a warning if a policy is not enforced.
func Mode(p *policy.Policy) []api.Warning {
	if !p.Topology.ObserveOnly {
		return nil
	}
	return []api.Warning{ObserveOnly.About("site", `the topology has "mode: observe", so traffic is counted and nothing is enforced`)}
}
