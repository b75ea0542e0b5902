package shaper

import (
	"net/netip"
	"slices"
	"time"

	"github.com/parley-sdn/parley/hostagent/internal/datapath"
	"github.com/parley-sdn/parley/hostagent/internal/feedback"
	"github.com/parley-sdn/parley/hostagent/internal/htb"
	"github.com/parley-sdn/parley/hostagent/internal/limiter"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/packet"
)

// Hear acts on an authentic message, if it is about a packet of this host's.
func (s *Shaper) Hear(now time.Time, m feedback.Message) {
	if s.rules == nil || s.treeFor != s.rules || s.lists.OnlyCounts || !contains(s.own, m.Packet.Source) {
		return
	}
	id := lane.ID{Service: serviceOf(s.lists.Rules, m.Packet), InRack: contains(s.lists.Rack, m.Packet.Destination)}
	route := limiter.Route{Service: id.Service, Guess: serviceOf(s.lists.PeerRules, m.Packet.Reversed()), Receiver: m.Receiver, Prefix: m.Prefix()}
	rate := m.Rate.Scale(s.leaves[id.Service].GetTx().GetWeight())
	l, steer := s.limiters.Hear(now, limiter.Key{Lane: id, Receiver: m.Receiver, Service: m.Service}, route, rate, s.loop.Ceiling(id))
	if l == nil {
		return
	}
	name, err := s.putLimiter(now, l)
	if err == nil && steer {
		err = s.Datapath.Steer(route, s.device.Handle(name))
	}
	if err != nil {
		s.limiters.Drop(route) // the next message starts afresh
		s.auditSoon()
	}
}

func contains(prefixes []netip.Prefix, a netip.Addr) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(a) })
}

func serviceOf(rules []datapath.Rule, p packet.Packet) string {
	return rules[slices.IndexFunc(rules, func(r datapath.Rule) bool { return p.Matches(r.Match) })].Service
}

func (s *Shaper) putLimiter(now time.Time, l *limiter.Limiter) (name string, err error) {
	c := htb.Destination(s.leaves[l.Lane.Service], l.Lane, s.loop.Limits()[l.Lane], l.Name, l.Rate(now))
	if s.limiting == nil {
		s.limiting = map[string]bool{}
	}
	s.limiting[c.Name] = true
	return c.Name, s.device.Put(now, c)
}

// putLimiters updates the classes of all limiters, and retires those of expired ones.
func (s *Shaper) putLimiters(now time.Time) error {
	kept := make(map[string]bool, len(s.limiting))
	for l := range s.limiters.All() {
		name, err := s.putLimiter(now, l)
		if err != nil {
			return err
		}
		kept[name] = true
	}
	for name := range s.limiting {
		if !kept[name] {
			s.device.Retire(name)
		}
	}
	s.limiting = kept
	return nil
}
