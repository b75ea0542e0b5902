package api

import (
	"time"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/units"
)

// Documents is the answer to GET on a collection.
type Documents struct {
	Documents []Document `json:"documents"`
	Next      string     `json:"next,omitempty"`
}

// Document is a stored document, as the operator wrote it.
type Document struct {
	document.ID
	Revision int64     `json:"revision"`
	ETag     string    `json:"etag"`
	Expires  time.Time `json:"expires,omitzero"`
	Text     string    `json:"text"`
}

// Applied is the answer to a write.
type Applied struct {
	Revision int64 `json:"revision"`
	// Number identifies the write's Record in the history. It is 0 if nothing changed.
	Number   int64     `json:"number,omitempty"`
	DryRun   bool      `json:"dry_run"`
	Changes  []Change  `json:"changes"`
	Warnings []Warning `json:"warnings,omitempty"`
	// ETag stands for all documents: as they are after the write, or before it in a dry run.
	ETag     string    `json:"etag"`
	Forecast *Forecast `json:"forecast,omitempty"` // in a dry run
}

// Change tells what a write did to one document.
type Change struct {
	document.ID
	Action Action `json:"action"`
	// Diff is a unified diff. It is filled in for a dry run, and for a Record that is asked for by its number.
	Diff string `json:"diff,omitempty"`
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

// Forecast tells what a write would do to the traffic that flows now.
type Forecast struct {
	// Endpoints lists those whose rate or limit would change, the largest changes first.
	Endpoints []Shift  `json:"endpoints"`
	Omitted   int      `json:"omitted"` // how many smaller ones are not listed
	Notes     []string `json:"notes,omitempty"`
}

// Shift is an endpoint before and after a write.
type Shift struct {
	Host      string   `json:"host"`
	Service   string   `json:"service"`
	Direction string   `json:"direction"`
	Before    Standing `json:"before"`
	After     Standing `json:"after"`
}

// Standing is what an endpoint is allocated, and how much of that it uses.
type Standing struct {
	Allocation units.Rate `json:"allocation_bps"`
	Usage      units.Rate `json:"usage_bps"`
	LimitedBy  string     `json:"limited_by,omitempty"`
}

// History is the answer to GET /v1/history. The newest record comes first.
type History struct {
	Records []Record `json:"records"`
	Next    string   `json:"next,omitempty"`
}

// Record is one change of the documents in force.
type Record struct {
	Number  int64     `json:"number"`
	Time    time.Time `json:"time"`
	Cause   string    `json:"cause"` // "apply", "rollback", "expiry", "recovery" or "etcd"
	Author  string    `json:"author,omitempty"`
	Changes []Change  `json:"changes"`
}
