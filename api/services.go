package api

import "github.com/parley-sdn/parley/units"

// Services is the answer to GET /v1/services: the tree as it stands in one scope.
type Services struct {
	Place
	Services []Service `json:"services"` // parents first
	Next     string    `json:"next,omitempty"`
}

// Place is a host, a rack or the fabric.
type Place struct {
	Scope    string      `json:"scope"`          // "machine", "rack" or "fabric"
	Name     string      `json:"name,omitempty"` // of the host or the rack
	Capacity *units.Rate `json:"capacity_bps"`   // nil if nothing limits it
	// CapacityByDirection is set if the directions differ. Capacity is then the lower.
	CapacityByDirection *Duplex `json:"capacity_by_direction,omitempty"`
}

// Duplex is a rate in each direction. One that nothing limits is nil.
type Duplex struct {
	TX *units.Rate `json:"tx_bps"`
	RX *units.Rate `json:"rx_bps"`
}

// Service is a node of the tree, with all that is under it.
type Service struct {
	Path        string `json:"path"`
	Description string `json:"description,omitempty"`
	TX          Share  `json:"tx"`
	RX          Share  `json:"rx"`
}

// Share is what a service is promised in one place and direction, and what it does there.
type Share struct {
	Guarantee  units.Rate  `json:"guarantee_bps"`
	Max        *units.Rate `json:"max_bps"` // nil if unlimited
	Weight     float64     `json:"weight"`
	Priority   int32       `json:"priority,omitempty"`
	Demand     *units.Rate `json:"demand_bps"` // nil if unlimited
	Allocation units.Rate  `json:"allocation_bps"`
	Usage      units.Rate  `json:"usage_bps"`
	// InRack is further usage, which stays within a rack and so does not count in this scope.
	InRack    units.Rate `json:"in_rack_bps"`
	LimitedBy string     `json:"limited_by,omitempty"`
	// GuaranteePercent and MaxPercent are set if a document states them as percentages of the capacity.
	GuaranteePercent float64 `json:"guarantee_percent,omitempty"`
	MaxPercent       float64 `json:"max_percent,omitempty"`
}

// Explanation is the answer to GET /v1/explain.
type Explanation struct {
	Service     string `json:"service"`
	Description string `json:"description,omitempty"`
	// Findings has an entry for each constraint that holds the service back, the one with the most
	// traffic first. After those comes an entry for each direction in which nothing does.
	Findings []Finding `json:"findings"`
	Omitted  int       `json:"omitted"` // how many more there are
	Notes    []string  `json:"notes,omitempty"`
	// Rules are those of the service and of the services above it, the topmost first.
	Rules []Rule `json:"rules,omitempty"`
}

// Rule is one item of a service's "match".
type Rule struct {
	Service string `json:"service"`
	// Text is the rule as it was written, on one line. It is empty if the caller may not read its document.
	Text     string `json:"text,omitempty"`
	StatedAt string `json:"stated_at"`
}

// Finding tells why a service gets what it gets on a host, and on others for the same reason.
type Finding struct {
	Host       string      `json:"host"` // the busiest
	Hosts      int         `json:"hosts"`
	Direction  string      `json:"direction"`
	Summary    string      `json:"summary"`
	Scopes     []Scope     `json:"scopes"`
	Constraint *Constraint `json:"constraint"` // nil if it gets all that it asks for
	// Holders are the services that get the rest of what the Constraint allows, the largest first.
	Holders  []Holder `json:"holders,omitempty"`
	Remedies []string `json:"remedies,omitempty"`
}

// Scope is a service's Share of a Place, whose Capacity is that of the Finding's direction.
type Scope struct {
	Place
	Share
}

// Constraint is a capacity or a max that is used up.
type Constraint struct {
	Kind  string     `json:"kind"` // "capacity" or "max"
	Scope string     `json:"scope"`
	Name  string     `json:"name,omitempty"` // of the host or the rack
	Rate  units.Rate `json:"rate_bps"`
	// For a max, Service is the service that has it, and StatedAt is the document and line that state it.
	Service  string `json:"service,omitempty"`
	StatedAt string `json:"stated_at,omitempty"`
}

// Holder is a service that has a part of what a Constraint allows.
type Holder struct {
	Service string `json:"service"`
	// Elsewhere marks the explained service itself, on other hosts.
	Elsewhere bool `json:"elsewhere,omitempty"`
	Share
}

// Charges is the answer to GET /v1/classify: the endpoints that a packet counts against.
type Charges struct {
	Charges []Charge `json:"charges"`
	Notes   []string `json:"notes,omitempty"`
}

// Charge is an endpoint, and the scopes in which a packet counts against it.
type Charge struct {
	Host      string      `json:"host"`
	Service   string      `json:"service"`
	Direction string      `json:"direction"`
	Scopes    []string    `json:"scopes"`
	Ceiling   *units.Rate `json:"ceiling_bps"` // the lowest max on its way; nil if there is none
	// Rules are those that take the packet: one of each service on its way that has a match.
	Rules []Rule `json:"rules,omitempty"`
	// Candidates are earlier rules that would take it instead, if its owner were the workload that they name.
	Candidates []Rule `json:"candidates,omitempty"`
}

// Headroom is the answer to GET /v1/headroom.
type Headroom struct {
	Places []Room `json:"places"`
	Next   string `json:"next,omitempty"`
}

// Room tells how much more guarantee a top-level service could be given in a Place.
type Room struct {
	Place
	Rack string `json:"rack,omitempty"`
	// TX and RX are nil if nothing limits them.
	TX *units.Rate `json:"free_tx_bps"`
	RX *units.Rate `json:"free_rx_bps"`
}
