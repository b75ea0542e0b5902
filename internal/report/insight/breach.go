package insight

import (
	"fmt"
	"time"

	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/topology"
	"github.com/parley-sdn/parley/units"
)

// WellOver is the multiple of a limit above which it counts as exceeded. It leaves room for
// a switch meter, which passes up to a fifth more while its rate keeps changing.
const WellOver = 1.25

// BreachKind is a way in which a promise is broken.
type BreachKind uint8

// The kinds.
const (
	OverLimit BreachKind = iota
	UnderGuarantee
)

// Promise is a limit or a guarantee in one rack. It is known by names, so that it outlives a policy.
type Promise struct {
	Kind      BreachKind
	Host      string // empty for the rack as a whole
	Service   string
	Direction policy.Direction
}

// Breach is a promise that measured traffic has broken for seconds. Controllers exchange it as JSON.
type Breach struct {
	Promise
	Off  units.Rate    // by how much
	Text string        // what is measured, and the likely cause
	Ago  time.Duration // since it ended, or 0
}

// Subject returns text like "host h11" or "rack r1".
func (b Breach) Subject(r *topology.Rack) string {
	if b.Host == "" {
		return "rack " + r.Name
	}
	return "host " + b.Host
}

// String returns its Text, and tells if it has ended.
func (b Breach) String() string {
	if b.Ago == 0 {
		return b.Text
	}
	return fmt.Sprintf("(until %v ago) %s", max(b.Ago.Round(time.Second), time.Second), b.Text)
}

// concerns reports whether a breach is of the selected service, of one under it, or of one above it.
func (s *Site) concerns(sel Selection, r *Rack, b Breach) bool {
	service := s.Policy.Service(b.Service)
	if service == nil {
		return false
	}
	isRelated := service.IsWithin(sel.Service) || sel.Service.IsWithin(service)
	isOnHost := sel.Host == nil || b.Host == "" || b.Host == sel.Host.Name
	return isRelated && isOnHost && sel.hasRack(r.Of) && sel.hasDirection(b.Direction)
}

// breachNotes tells of the broken promises that concern a selection.
func (s *Site) breachNotes(sel Selection) (notes []string) {
	titles := [...]string{OverLimit: "A limit does not hold", UnderGuarantee: "A guarantee does not hold"}
	for _, r := range s.Racks {
		for _, b := range r.Breaches {
			if len(notes) < mostFindings && s.concerns(sel, r, b) {
				notes = append(notes, fmt.Sprintf("%s on %s: %v.", titles[b.Kind], b.Subject(r.Of), b))
			}
		}
	}
	return notes
}

// missesGuarantee reports whether a guarantee that concerns the selection is broken at present.
func (s *Site) missesGuarantee(sel Selection) bool {
	for _, r := range s.Racks {
		for _, b := range r.Breaches {
			if b.Kind == UnderGuarantee && b.Ago == 0 && s.concerns(sel, r, b) {
				return true
			}
		}
	}
	return false
}
