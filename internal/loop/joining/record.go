// Package joining decides about the hosts that join a rack by themselves. It does no I/O.
//
// An agent makes a Claim. Site.Judge cuts that down to what its certificate and its rack allow,
// which gives the Record to store. Resolve adds all stored Records to the policy of the documents,
// which gives the Site in force.
//
// A Record says only what its own host has claimed, and since when. Conflicts are not settled when
// it is written, but each time by Resolve: the documents win over any Record, and a later claim
// over an earlier one. So controllers can write Records and documents in any order, all come to
// the same Site, and no order of writes can overbook a host or give an address to two.
package joining

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/units"
)

// Record is what is stored of a host that has joined. Later releases must be able to read its JSON.
type Record struct {
	Name string     `json:"-"` // it is in the key
	Rack string     `json:"rack"`
	Rate units.Rate `json:"rate_bps"`
	// FormerRate is the rate in force when the host claimed another. It stays in force if Rate is too low for the guarantees.
	FormerRate units.Rate     `json:"former_rate_bps,omitempty"`
	Addresses  []AddressClaim `json:"addresses"` // sorted
	Machine    string         `json:"machine"`
	SwitchPort SwitchPort     `json:"plug,omitzero"` // zero in a rack with no switch
	// Since is when it came to its rack and port, in Unix nanoseconds.
	Since int64 `json:"since"`

	renews []netip.Addr // the Addresses that count as claimed anew, even if they are stored already
	damage error        // why it could not be read
}

// AddressClaim is an address that a host has claimed ever since some time, in Unix nanoseconds.
type AddressClaim struct {
	Address netip.Addr `json:"address"`
	Since   int64      `json:"since"`
}

// SwitchPort is where a switch has found a host.
type SwitchPort struct {
	DPID uint64 `json:"dpid"`
	Port uint32 `json:"port"`
	Link string `json:"link"` // that of the Claim at the time
}

// Encode returns the text to store.
func (r Record) Encode() string {
	text, _ := json.Marshal(r) // it has nothing that could fail
	return string(text)
}

// Decode is the inverse of Encode. A damaged text gives a Record that Resolve leaves out, with the cause.
func Decode(name, text string) Record {
	r := Record{Name: name}
	_, err := strict.Name(name)
	if err == nil {
		err = json.Unmarshal([]byte(text), &r)
	}
	if err == nil {
		err = r.validate()
	}
	if err != nil {
		return Record{Name: name, damage: fmt.Errorf("its record in etcd is damaged: %w", err)}
	}
	return r
}

func (r Record) validate() error {
	if !isLineRate(r.Rate) || r.FormerRate != 0 && !isLineRate(r.FormerRate) {
		return errors.New("it has no possible rate")
	}
	for i, h := range r.Addresses {
		if !h.Address.IsValid() || i > 0 && !r.Addresses[i-1].Address.Less(h.Address) {
			return errors.New("its addresses are not a sorted list")
		}
	}
	return nil
}

func isLineRate(r units.Rate) bool { return r > 0 && r < units.Unlimited }

// IsStoredAs reports whether a stored Record says all that r does, so that there is nothing to write.
func (r Record) IsStoredAs(other Record) bool {
	sameAddress := func(a, b AddressClaim) bool { return a.Address == b.Address }
	return len(r.renews) == 0 && r.Rack == other.Rack && r.Rate == other.Rate && r.FormerRate == other.FormerRate &&
		r.Machine == other.Machine && r.SwitchPort == other.SwitchPort && slices.EqualFunc(r.Addresses, other.Addresses, sameAddress)
}

// Stamped returns r with its times filled in, to replace a Record that may be zero.
// What that one had already keeps its time, and the rest is from now.
func (r Record) Stamped(old Record, now int64) Record {
	r.Since = now
	if r.Rack == old.Rack && r.Machine == old.Machine && r.SwitchPort == old.SwitchPort {
		r.Since = old.Since
	}
	r.Addresses = slices.Clone(r.Addresses)
	for i, h := range r.Addresses {
		r.Addresses[i].Since = now
		j := slices.IndexFunc(old.Addresses, func(o AddressClaim) bool { return o.Address == h.Address })
		if j >= 0 && r.Machine == old.Machine && !slices.Contains(r.renews, h.Address) {
			r.Addresses[i].Since = old.Addresses[j].Since
		}
	}
	return r
}

// ProbeAddresses returns a few of the host's addresses for which a switch can ask by ARP.
func (r Record) ProbeAddresses() (addresses []netip.Addr) {
	const most = 4
	for _, h := range r.Addresses {
		if h.Address.Is4() && len(addresses) < most {
			addresses = append(addresses, h.Address)
		}
	}
	return addresses
}
