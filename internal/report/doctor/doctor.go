// Package doctor has what the checks of "parley doctor" share: constructors for their results,
// and a scratch network namespace in which to try kernel features without touching the host's interfaces.
package doctor

import "github.com/parley-sdn/parley/api"

// OK is for something that the machine has.
func OK(name, detail string) api.Check {
	return api.Check{Name: name, State: api.CheckOK, Detail: detail}
}

// Note is for something that works within a limit.
func Note(name, detail, remedy string) api.Check {
	return api.Check{Name: name, State: api.CheckNote, Detail: detail, Remedy: remedy}
}

// Lacking is for something that does not work.
func Lacking(name, detail, remedy string) api.Check {
	return api.Check{Name: name, State: api.CheckLacking, Detail: detail, Remedy: remedy}
}

// Of returns OK with a detail if err is nil, and otherwise Lacking with a remedy.
func Of(name string, err error, detail, remedy string) api.Check {
	if err != nil {
		return Lacking(name, err.Error(), remedy)
	}
	return OK(name, detail)
}
