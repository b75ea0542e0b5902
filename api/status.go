package api

import "github.com/parley-sdn/parley/units"

// Status is the answer to GET /v1/status.
type Status struct {
	// Revision is that of etcd when the documents in force were read.
	Revision int64     `json:"revision"`
	Switches []Switch  `json:"switches"`
	Racks    []Rack    `json:"racks"`
	Warnings []Warning `json:"warnings"`
}

// Switch is the state of an OpenFlow switch.
type Switch struct {
	Name      string `json:"name"` // empty if the topology does not have it
	DPID      string `json:"dpid"` // in hex, like 0x65
	Connected bool   `json:"connected"`
	// Programmed means that it has Parley's flows, and its counters are read.
	Programmed bool `json:"programmed"`
}

// Rack is the state of a rack.
type Rack struct {
	Name string `json:"name"`
	// Capacity is what rack shares divide now; nil if nothing limits it.
	Capacity *units.Rate `json:"capacity_bps"`
	// Degraded means that the guarantees no longer fit, and have shrunk in proportion.
	Degraded bool   `json:"degraded"`
	Hosts    []Host `json:"hosts"`
}

// Host is the state of a host.
type Host struct {
	Name     string `json:"name"`
	Attached bool   `json:"attached"` // its agent is connected
	Shaping  bool   `json:"shaping"`  // and enforces the policy
}

// Warning is something that an operator should know.
type Warning struct {
	Code     string   `json:"code"` // stable, for programs
	Severity Severity `json:"severity"`
	Subject  string   `json:"subject"` // like "rack r1"
	Cause    string   `json:"cause"`
}

// Severity says how much a Warning matters.
type Severity string

// The severities.
const (
	Notice   Severity = "notice"   // promises hold, by a fallback
	Critical Severity = "critical" // some promise does not hold, or cannot be changed
)
