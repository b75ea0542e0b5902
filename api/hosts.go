package api

import (
	"context"
	"net/http"
	"net/netip"
	"net/url"

	"github.com/parley-sdn/parley/units"
)

// JoinedHosts is the answer to GET /v1/hosts, and to a removal.
type JoinedHosts struct {
	Hosts []JoinedHost `json:"hosts"` // in name order
	Next  string       `json:"next,omitempty"`
}

// JoinedHost is a host that has asked to join a rack, with no entry in a topology.
type JoinedHost struct {
	Name string `json:"name"`
	Rack string `json:"rack"`
	Port uint32 `json:"port,omitempty"` // where the rack's switch has found it
	// Rate and Addresses are those in force, or for a host that is left out, those that it has claimed.
	Rate      units.Rate   `json:"rate_bps"`
	Addresses []netip.Addr `json:"addresses"`
	State     JoinState    `json:"state"`
	// Problem tells why it is left out, or what the documents deny it.
	Problem string `json:"problem,omitempty"`
}

// JoinState says how things stand with a JoinedHost.
type JoinState string

// The states.
const (
	JoinAttached JoinState = "attached" // it is in force, and its agent is connected
	JoinAbsent   JoinState = "absent"   // it is in force, and its agent is not
	JoinUnknown  JoinState = "unknown"  // it is in force, and its rack has no owner, or one that has just taken over
	JoinLeftOut  JoinState = "left_out" // it is not in force
)

// JoinedHosts returns the hosts that have joined the Filter's Rack, or any.
func (c Client) JoinedHosts(ctx context.Context, f Filter) (JoinedHosts, error) {
	return get[JoinedHosts](ctx, c, "/v1/hosts", f.query())
}

// RemoveHosts removes some hosts that have joined, or none if the agent of one is attached. It returns those removed.
func (c Client) RemoveHosts(ctx context.Context, dryRun bool, names ...string) (JoinedHosts, error) {
	return c.removeHosts(ctx, dryRun, url.Values{"host": names})
}

// RemoveAbsentHosts removes the joined hosts that are absent or left out, and returns them. An empty rack stands for all.
func (c Client) RemoveAbsentHosts(ctx context.Context, dryRun bool, rack string) (JoinedHosts, error) {
	q := url.Values{"absent": {"true"}}
	setUnlessZero(q, "rack", rack)
	return c.removeHosts(ctx, dryRun, q)
}

func (c Client) removeHosts(ctx context.Context, dryRun bool, q url.Values) (JoinedHosts, error) {
	setUnlessZero(q, "dry_run", dryRun)
	return call[JoinedHosts](ctx, c, request{method: http.MethodDelete, path: "/v1/hosts", query: q})
}
