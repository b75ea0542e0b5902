package insight

import (
	"fmt"
	"slices"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// A peerLimit is the each_peer max of a service. Its rate is Unlimited if there is none.
type peerLimit struct {
	service *policy.Service
	rate    units.Rate
	at      document.Place
}

// lowestPeerLimit returns the lowest on a service's way up the tree.
func lowestPeerLimit(view *policy.View, s *policy.Service, dir policy.Direction) peerLimit {
	lowest := peerLimit{rate: units.Unlimited}
	for ; s != nil; s = s.Parent {
		if rate, at := view.EachPeer(s, dir); rate < lowest.rate {
			lowest = peerLimit{s, rate, at}
		}
	}
	return lowest
}

// mayBind reports whether so much traffic is enough for one peer to be at the limit. Agents do not report whether one is.
func (l peerLimit) mayBind(usage units.Rate) bool {
	const nearly = 0.8 // TCP stays somewhat below a limit that drops its packets
	return l.service != nil && usage >= l.rate.Scale(nearly)
}

// describeUnlimited ends the summary of selected traffic that no share holds back.
func (s *Site) describeUnlimited(sel Selection) string {
	for f := range s.flows(sel) {
		limit := lowestPeerLimit(s.Policy.OnHost(f.Host), f.Service, f.Direction)
		if limit.service != nil {
			return fmt.Sprintf("and only each_peer can hold it back: %s has a max of %v for each peer.", limit.service.Path, limit.rate)
		}
	}
	return "and gets all that it asks for."
}

// peerNotes names the limits for each peer that the selected traffic meets. They act before
// a lane does, so a lane that only they hold back seems to get all that it asks for.
func (s *Site) peerNotes(sel Selection) (notes []string) {
	verbs := [...]string{policy.TX: "send to", policy.RX: "receive from"}
	for f := range s.flows(sel) {
		limit := lowestPeerLimit(s.Policy.OnHost(f.Host), f.Service, f.Direction)
		if limit.service == nil {
			continue
		}
		note := fmt.Sprintf("%s may %s each peer at most %v. If one needs more, raise its each_peer, at %v.", limit.service.Path, verbs[f.Direction], limit.rate, limit.at)
		if !slices.Contains(notes, note) {
			notes = append(notes, note)
		}
		if len(notes) == mostFindings {
			break
		}
	}
	return notes
}
