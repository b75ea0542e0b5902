package policy

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/parley-sdn/parley/document"
)

// Reservation is a policy document that expires.
type Reservation struct {
	document.ID
	Expires time.Time
	At      document.Place // of its "expires"
}

// Expired returns the reservations whose time has come.
func (p *Policy) Expired(now time.Time) []Reservation {
	return slices.DeleteFunc(slices.Clone(p.Reservations), func(r Reservation) bool { return r.Expires.After(now) })
}

// parseExpiry accepts RFC 3339, also with a space for its T, as YAML and date(1) write it.
func parseExpiry(text string) (time.Time, error) {
	at, err := time.Parse(time.RFC3339, strings.ToUpper(strings.Replace(text, " ", "T", 1)))
	if err != nil || at.Year() < 1970 {
		return time.Time{}, fmt.Errorf("%q is not a time with its zone, like 2030-01-31T18:00:00Z", text)
	}
	return at.UTC(), nil
}
