// Package warning lists the kinds of warning that a controller gives.
package warning

import (
	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/document"
)

// Kind is a warning without its particulars.
type Kind struct {
	code     string
	severity api.Severity
}

// The kinds. docs/api.md describes each.
var (
	BadDocument   = Kind{"bad_document", api.Critical}
	NoEffect      = Kind{"no_effect", api.Notice}
	NoEtcd        = Kind{"no_etcd", api.Critical}
	NoSwitch      = Kind{"no_switch", api.Notice}
	UnknownSwitch = Kind{"unknown_switch", api.Notice}
	SwitchTrouble = Kind{"switch_trouble", api.Critical}
	LinkDown      = Kind{"link_down", api.Notice}
	Degraded      = Kind{"degraded", api.Critical}
	NoAgent       = Kind{"no_agent", api.Notice}
	Unenforced    = Kind{"unenforced", api.Critical}
	UnderReports  = Kind{"under_reports", api.Notice}
)

// About returns a warning of this kind.
func (k Kind) About(subject, cause string) api.Warning {
	return api.Warning{Code: k.code, Severity: k.severity, Subject: subject, Cause: cause}
}

// Cautions returns a warning for each caution about a policy.
func Cautions(cautions document.Problems) (list []api.Warning) {
	for _, c := range cautions {
		list = append(list, NoEffect.About(c.Place.String(), c.Message))
	}
	return list
}
