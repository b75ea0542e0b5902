package controller

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/internal/loop/joining"
	"github.com/parley-sdn/parley/internal/report/warning"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/units"
)

// An agent that joins a rack is judged anew at each report and each assignment. Whenever what it may
// have differs from what is stored, the registrar is asked to store that. It comes into force as
// any change in etcd does, at all controllers alike. Only the owner of a host's rack judges it.

const (
	// joinWait is how long an agent's first report waits for its host to come into force. The agent gives up on silence soon after.
	joinWait = 2 * time.Second
	// noteLasts outlasts the pause of an agent that was refused, even if it tries a few other controllers first.
	noteLasts = 2 * wire.StaleAfter
	// mostNotes bounds the memory that agents which are refused can take.
	mostNotes = 1 << 12
	// maxLabelBytes bounds each name in a claim. It is more than a valid one has, so that cutting makes none valid.
	maxLabelBytes = 80
)

// errJoining ends the stream of an agent whose host is not in force yet. It tries again at once.
var errJoining = status.Error(codes.Unavailable, "the host has not joined yet")

// joinState is what a controller remembers of the agents that join through it. agents.mu guards it.
type joinState struct {
	heard            map[claimant]time.Time // when each was last judged, and not refused
	membersChangedAt time.Time              // when racks may last have come to this controller
	prunedAt         time.Time              // when heard last lost its stale entries
	// These hold what the stored records cannot tell, by host.
	refusals, denials map[string]note
	// changed is closed, and replaced, when the agents that wait to join should be judged again.
	changed chan struct{}
}

type claimant struct{ host, machine string }

type note struct {
	cause string
	at    time.Time
}

func newJoinState() joinState {
	return joinState{heard: map[claimant]time.Time{}, refusals: map[string]note{}, denials: map[string]note{}, changed: make(chan struct{})}
}

func (j *joinState) wakeWaiting() {
	close(j.changed)
	j.changed = make(chan struct{})
}

func (j *joinState) assign(now time.Time, before, next *assignment) {
	if before == nil || !slices.Equal(before.members, next.members) {
		j.membersChangedAt = now
	}
	j.wakeWaiting()
}

// hear notes that a claimant is there. Now and then it forgets those that have been silent, whether they joined or not.
func (j *joinState) hear(now time.Time, c claimant) {
	j.heard[c] = now
	if now.Sub(j.prunedAt) >= wire.StaleAfter {
		maps.DeleteFunc(j.heard, func(_ claimant, at time.Time) bool { return now.Sub(at) >= wire.StaleAfter })
		j.prunedAt = now
	}
}

// toClaim converts what an agent says of its host, and bounds its size.
func toClaim(host string, join *agentpb.Join, certificate *joining.Certificate) *joining.Claim {
	c := &joining.Claim{
		Name: clip(host, maxLabelBytes), Rack: clip(join.GetRack(), maxLabelBytes), Rate: units.Rate(join.GetRateBps()),
		Machine: clip(join.GetMachine(), maxLabelBytes), Link: clip(join.GetLink(), maxLabelBytes), Certificate: certificate,
	}
	texts := join.GetAddresses()
	for _, text := range texts[:min(len(texts), wire.MostJoinAddresses)] {
		if address, err := netip.ParseAddr(text); err == nil {
			c.Addresses = append(c.Addresses, address.WithZone("").Unmap())
		}
	}
	slices.SortFunc(c.Addresses, netip.Addr.Compare)
	c.Addresses = slices.Compact(c.Addresses)
	return c
}

// addOnceJoined is like add, but gives a host that is joining some time to come into force.
func (a *agents) addOnceJoined(s *session) error {
	if s.claim == nil {
		return a.add(s)
	}
	ctx, cancel := context.WithTimeout(s.stream.Context(), joinWait)
	defer cancel()
	for {
		changed := a.nextChange() // before add, or a change in between would be missed
		if err := a.add(s); !errors.Is(err, errJoining) {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return errJoining
		}
	}
}

func (a *agents) nextChange() <-chan struct{} {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.joins.changed
}

// portsFound has the agents that wait for their ports judged again.
func (a *agents) portsFound() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.joins.wakeWaiting()
}

// followClaim takes the Join of a report, which is nil if it has not changed, and judges the agent again. The caller must hold mu.
func (a *agents) followClaim(s *session, join *agentpb.Join) {
	if s.claim == nil {
		return
	}
	if join != nil {
		s.claim = toClaim(s.host, join, s.claim.Certificate)
	}
	if err := a.check(s); err != nil {
		s.end(err)
	}
}

// checkJoining is check for an agent that has a claim. A host that is in force belongs to the owner of
// its present rack, whichever it claims: only that controller knows whether its name is in use.
func (a *agents) checkJoining(now time.Time, s *session) error {
	name, t := s.claim.Name, a.assignment.policy.Topology
	rack := t.Rack(s.claim.Rack)
	if h := t.Host(name); h != nil {
		rack = h.Rack
	}
	if rack != nil {
		if err := a.checkOwner(rack); err != nil {
			return err
		}
	}
	denied, err := a.judge(now, s)
	if errors.Is(err, errJoining) {
		return err
	}
	if err != nil {
		if !errors.Is(err, a.assignment.joined.LeftOut[name]) { // every controller warns of that one
			keepNote(a.joins.refusals, name, note{err.Error(), now})
		}
		return status.Errorf(codes.FailedPrecondition, "cannot join: %v", err)
	}
	if a.joins.refusals[name].cause != joining.ErrNameInUse.Error() { // that one is about another machine
		delete(a.joins.refusals, name)
	}
	delete(a.joins.denials, name)
	if len(denied) > 0 {
		keepNote(a.joins.denials, name, note{summarize(denied), now})
	}
	if h := t.Host(name); h.Joined {
		denied = append(denied, a.assignment.joined.Withheld(name)...)
	}
	s.joinProblem.Store(summarize(denied))
	return nil
}

// judge has what an agent may claim stored. It returns nil once the host is in force, with what it is denied.
func (a *agents) judge(now time.Time, s *session) (denied []string, err error) {
	site, c := a.assignment.joined, *s.claim
	isPresent := func(host string) bool { return a.isPresent(now, host) }
	v, err := site.Judge(c, isPresent)
	if err != nil {
		return nil, err
	}
	stored, isStored := site.Records[c.Name]
	if v.Record == nil { // a topology lists the host
		if isStored {
			a.registrar.save(c.Name, nil, len(site.Records))
		}
		return nil, a.checkListedIsFree(now, s)
	}
	a.joins.hear(now, claimant{c.Name, c.Machine})
	isInForce := isStored && site.LeftOut[c.Name] == nil && stored.Machine == c.Machine && stored.Rack == c.Rack
	if v.AskSwitch != nil && a.assignment.Switch(site.Policy.Topology.Rack(c.Rack).Switch) == a.assignment.Self {
		port, err := a.ports.find(now, v.AskSwitch, *v.Record, c.Link)
		if err == nil {
			err = site.SetPort(v.Record, port, isPresent)
		}
		if err != nil && !isInForce {
			return nil, err
		}
		if err != nil && !errors.Is(err, errJoining) {
			v.Denied = append(v.Denied, "it keeps the port that it had: "+err.Error())
		}
	}
	if !v.Record.IsStoredAs(stored) {
		a.registrar.save(c.Name, v.Record, len(site.Records))
	} else if !isInForce {
		return nil, site.LeftOut[c.Name]
	}
	if !isInForce {
		return nil, errJoining
	}
	return v.Denied, nil
}

// checkListedIsFree keeps a machine that joins from pushing out the agent of a listed host.
func (a *agents) checkListedIsFree(now time.Time, s *session) error {
	other := a.sessions[s.host]
	if other == nil || other.claim != nil && other.claim.Machine == s.claim.Machine {
		return nil
	}
	if now.Sub(other.since) < wire.StaleAfter || now.Sub(other.report.At) < wire.StaleAfter {
		return joining.ErrNameInUse
	}
	return nil
}

// isPresent reports whether the agent of a joined host that is in force may be running. It is, as far
// as this controller knows, if another owns its rack, or if it has had no time to attach here.
func (a *agents) isPresent(now time.Time, host string) bool {
	h := a.assignment.policy.Topology.Host(host)
	if a.assignment.Rack(h.Rack) != a.assignment.Self || now.Sub(a.joins.membersChangedAt) < wire.StaleAfter {
		return true
	}
	heard := a.joins.heard[claimant{host, a.assignment.joined.Records[host].Machine}]
	return now.Sub(heard) < wire.StaleAfter
}

func summarize(causes []string) string { return clip(strings.Join(causes, "; "), maxProblemBytes) }

func keepNote(notes map[string]note, host string, n note) {
	if _, exists := notes[host]; exists || len(notes) < mostNotes {
		notes[host] = n
	}
}

// joinWarnings tells what agents have lately been refused or denied here.
func (a *agents) joinWarnings(now time.Time) []api.Warning {
	a.mu.Lock()
	defer a.mu.Unlock()
	recent := func(notes map[string]note) map[string]string {
		maps.DeleteFunc(notes, func(_ string, n note) bool { return now.Sub(n.at) >= noteLasts })
		causes := map[string]string{}
		for host, n := range notes {
			causes[host] = n.cause
		}
		return causes
	}
	refused := warning.JoinRefused.AboutJoining(recent(a.joins.refusals))
	return append(refused, warning.JoinedInPart.AboutJoining(recent(a.joins.denials))...)
}
