package shaper

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/parley-sdn/parley/hostagent/internal/datapath"
	"github.com/parley-sdn/parley/hostagent/internal/feedback"
	"github.com/parley-sdn/parley/hostagent/internal/htb"
	"github.com/parley-sdn/parley/hostagent/internal/limiter"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/packet"
	"github.com/parley-sdn/parley/policy"
)

// A limiterState is what the kernel has for a limiter.
type limiterState struct {
	classes []string
	queues  htb.Queues
}

// Hear acts on an authentic message, if it is about a packet of this host's.
func (s *Shaper) Hear(now time.Time, m feedback.Message) {
	if s.rules == nil || s.lists.OnlyCounts || !contains(s.own, m.Packet.Source) {
		return
	}
	id := lane.ID{Service: s.sentService(m.Packet), InRack: contains(s.lists.Rack, m.Packet.Destination)}
	key := limiter.Key{Lane: id, Receiver: m.Receiver, Service: m.Service}
	route := limiter.Route{Service: id.Service, Guess: s.guess(m), Receiver: m.Receiver, Prefix: m.Prefix()}
	rate := m.Rate.Scale(s.leaves[id.Service].GetTx().GetWeight())
	l, isNewRoute := s.limiters.Hear(now, key, route, rate, s.loop.Ceiling(id))
	if l == nil {
		return
	}
	err := s.putLimiter(now, l)
	if err == nil && isNewRoute {
		err = s.Datapath.Steer(route, l.Index)
	}
	if err != nil {
		s.limiters.Drop(route) // the next message starts afresh
		s.auditSoon()
	}
}

// sentService returns the service that the programs have charged a packet to.
func (s *Shaper) sentService(p packet.Packet) string {
	if id, isKnown := s.program.SentService(p); isKnown {
		if i := slices.IndexFunc(s.lists.Services, func(service string) bool { return feedback.IDOf(service) == id }); i >= 0 {
			return s.lists.Services[i]
		}
	}
	return serviceOf(s.lists.Rules, p)
}

// guess returns what the programs take for the receiver's service of a message's flow. If the rules cannot tell that, it pins the flow.
func (s *Shaper) guess(m feedback.Message) string {
	if !m.IsForFlow {
		s.Datapath.Unpin(m.Packet)
		return serviceOf(s.lists.PeerRules, m.Packet.Reversed())
	}
	told := fmt.Sprintf("/%x", m.Service) // no service has such a path
	s.Datapath.Pin(m.Packet, told)
	return told
}

func contains(prefixes []netip.Prefix, a netip.Addr) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(a) })
}

func serviceOf(rules []datapath.Rule, p packet.Packet) string {
	return rules[slices.IndexFunc(rules, func(r datapath.Rule) bool { return p.Matches(r.Match) })].Service
}

func (s *Shaper) putLimiter(now time.Time, l *limiter.Limiter) error {
	if key := (branchKey{l.Lane.Service, policy.TX}); !s.applied.branches[key].isFull {
		if err := s.putBranch(key, true); err != nil {
			return err
		}
	}
	classes, queues := s.trees[policy.TX].Limiter(l.Lane, l.Name, l.Rate(now))
	before, state := s.applied.limiters[l], limiterState{queues: queues}
	for _, c := range classes {
		if err := s.detour.Ends[policy.TX].Put(c); err != nil {
			return err
		}
		state.classes = append(state.classes, c.Name)
	}
	if s.applied.limiters == nil {
		s.applied.limiters = map[*limiter.Limiter]limiterState{}
	}
	s.applied.limiters[l] = state
	s.Datapath.SetLimiter(l.Index, s.queuesOf(policy.TX, queues))
	return s.shorten(policy.TX, before.queues, queues)
}

// putLimiters ends the limiters that have expired, and updates the classes of the others.
func (s *Shaper) putLimiters(now time.Time) error {
	canSend := func(id lane.ID) bool { return s.loop.Ceiling(id) > 0 && !s.lists.OnlyCounts }
	s.Datapath.Unsteer(s.limiters.Expire(now, canSend))
	exists := make(map[*limiter.Limiter]bool, s.limiters.Len())
	for l := range s.limiters.All() {
		exists[l] = true
	}
	for l, state := range s.applied.limiters {
		if exists[l] {
			continue
		}
		for _, name := range state.classes {
			s.detour.Ends[policy.TX].Retire(name)
		}
		delete(s.applied.limiters, l)
	}
	for l := range exists {
		if err := s.putLimiter(now, l); err != nil {
			return err
		}
	}
	return nil
}
