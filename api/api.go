// Package api holds the JSON of a controller's REST routes, and a client for them.
package api

import (
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/units"
)

// MaxBody is the size of the largest request body, in bytes.
const MaxBody = 16 << 20

// Allocations is the answer to GET /v1/allocations.
type Allocations struct {
	Endpoints []Endpoint `json:"endpoints"`
}

// Endpoint is a leaf service's traffic at one host, in one direction.
type Endpoint struct {
	Host       string      `json:"host"`
	Service    string      `json:"service"`
	Direction  string      `json:"direction"`  // "tx" or "rx"
	Demand     *units.Rate `json:"demand_bps"` // nil if unlimited
	Allocation units.Rate  `json:"allocation_bps"`
	Usage      *units.Rate `json:"usage_bps,omitempty"` // nil offline
	Limited    bool        `json:"limited"`
	// LimitedBy names the capacity or max that is used up, for people.
	LimitedBy string `json:"limited_by,omitempty"`
}

// Documents is the answer to GET on a collection.
type Documents struct {
	Documents []Document `json:"documents"`
}

// Document is a stored document, as the operator wrote it.
type Document struct {
	document.ID
	Revision int64  `json:"revision"`
	Text     string `json:"text"`
}

// Applied is the answer to a write.
type Applied struct {
	Revision int64     `json:"revision"`
	DryRun   bool      `json:"dry_run"`
	Changes  []Change  `json:"changes"`
	Warnings []Warning `json:"warnings,omitempty"`
}

// Change tells what a write did to one document.
type Change struct {
	document.ID
	Action Action `json:"action"`
}

// Action is what a write did to a document.
type Action string

// The actions.
const (
	Created   Action = "created"
	Updated   Action = "updated"
	Unchanged Action = "unchanged"
	Deleted   Action = "deleted"
)

// Error is the body of every answer with a status of 400 or more.
type Error struct {
	Status  int    `json:"-"`
	Message string `json:"error"`
	// Problems lists all that is wrong with the documents of a refused write.
	Problems document.Problems `json:"problems,omitempty"`
}

// Error returns the problems, or the message if there are none.
func (e *Error) Error() string {
	if len(e.Problems) > 0 {
		return e.Problems.Error()
	}
	return e.Message
}

// Unwrap returns the problems, if there are any.
func (e *Error) Unwrap() error { return e.Problems.Err() }
