// Package api holds the JSON of a controller's REST routes, and a client for them.
//
// Each method of Client is one request, and returns the type of that route's answer. A write
// is made whole or not at all. It can be a dry run, and can depend on an ETag; see Write. Long
// lists come in pages: pass an answer's Next as the Filter's After to get the following page.
// Rates are in bits per second.
//
// If the controller refuses a request, the error is an *Error, whose Code is meant for programs.
// Any other error means that no usable answer came, and a write may then have been made or not.
package api

import (
	"net/http"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/units"
)

// MaxBody is the size of the largest request body, in bytes.
const MaxBody = 16 << 20

// Allocations is the answer to GET /v1/allocations.
type Allocations struct {
	Endpoints []Endpoint `json:"endpoints"`
	// Next is the Filter.After that gets the next page, or empty on the last page. All lists are paged this way.
	Next string `json:"next,omitempty"`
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

// Error is the body of every answer with a status of 400 or more.
type Error struct {
	Status  int    `json:"-"`
	Code    string `json:"code"` // stable, for programs
	Message string `json:"error"`
	// Parameter names the query parameter or the header that is wrong, if one is.
	Parameter string `json:"parameter,omitempty"`
	// Problems lists all that is wrong with the documents of a refused write.
	Problems document.Problems `json:"problems,omitempty"`
}

// Refused returns the Error for documents that cannot be admitted.
func Refused(problems document.Problems) *Error {
	return &Error{Status: http.StatusUnprocessableEntity, Code: "refused", Message: problems.Error(), Problems: problems}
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
