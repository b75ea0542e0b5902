package api

// Check is one line of "parley doctor": something that a machine has, or lacks.
type Check struct {
	Name   string     `json:"name"` // stable, for programs
	State  CheckState `json:"state"`
	Detail string     `json:"detail"`
	Remedy string     `json:"remedy,omitempty"`
}

// CheckState is the result of a Check.
type CheckState string

// The states.
const (
	CheckOK      CheckState = "ok"
	CheckNote    CheckState = "note"    // it works, with a limit that is worth knowing
	CheckLacking CheckState = "lacking" // it does not work until this is remedied
)
