package hostagent

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"syscall"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/hostagent/internal/audit"
	"github.com/parley-sdn/parley/hostagent/internal/nic"
	"github.com/parley-sdn/parley/hostagent/internal/shaper"
	"github.com/parley-sdn/parley/internal/loop/hostloop"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/report/endpoint"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/units"
)

const (
	// checkEvery lets a check fall on every tenth tick, even if that is a little early.
	checkEvery = time.Second - hostloop.TickEvery/2
	// A refresh of routes and addresses lists all devices, of which there may be thousands. It is more frequent while feedback is sent.
	refreshBusyEvery, refreshIdleEvery = 5 * time.Second, 30 * time.Second

	// framingBytes is the most that an interface counts for a packet beyond what the
	// programs see: padding up to 60 bytes, the checksum, and a VLAN tag.
	framingBytes = 28
	// Unseen traffic under both this and the host's noise harms nobody.
	harmlessUnseen = units.Mbit
)

// A monitor checks once a second what the shaper cannot: whether it sees all traffic, whether
// its feedback leaves, and whether the device still is what the topology says.
type monitor struct {
	log            *slog.Logger
	device         *device
	feedbackSender *feedbackSender

	checked, refreshed time.Time
	sawHiddenFlows     time.Time
	state              nic.State
	attempts           uint64 // of the feedbackSender

	unseenSent, unseenReceived audit.Gap // in bytes
	lostFeedback               audit.Gap // in messages

	strayNICs map[nic.Stray]*strayNIC

	health *agentpb.Health
}

// A strayNIC has one of the host's listed addresses, and so all its traffic should have been shaped.
type strayNIC struct {
	state  nic.State
	unseen audit.Gap
}

func newMonitor(log *slog.Logger, d *device, sender *feedbackSender) *monitor {
	return &monitor{log: log, device: d, feedbackSender: sender}
}

// check returns what there is to tell the controller, or nil. It comes after a tick that has succeeded.
func (m *monitor) check(now time.Time) *agentpb.Health {
	if now.Sub(m.checked) < checkEvery {
		return m.health
	}
	// Messages are counted before they reach the interface, so those on their way do not look lost.
	attempts := m.feedbackSender.attempts.Load()
	state, stateErr := m.device.host.State(m.device.name)
	handled, handledErr := m.device.shaper.Handled()
	if errors.Join(stateErr, handledErr) != nil {
		m.checked = time.Time{} // the next tick finds out what has gone
		return m.health
	}
	if state.Index != m.state.Index || state.Master != m.state.Master {
		m.device.reconsider()
	}

	health := new(agentpb.Health)
	m.followCapacity(state.Bond, health)
	if problem := m.device.shaper.MatchProblem(); problem != nil {
		health.MatchProblem = problem.Error()
	}
	if !m.checked.IsZero() {
		elapsed := now.Sub(m.checked)
		health.UnseenTraffic = cmp.Or(m.auditTraffic(elapsed, state, handled), m.auditStrayNICs(elapsed))
		health.FeedbackProblem = m.auditFeedback(elapsed, attempts-m.attempts, handled.FeedbackSent)
		health.HidesHeaders = m.hidesHeaders(now, handled)
		health.Unlisted = busiestUnlisted(elapsed, handled.Unlisted)
	}
	if age := now.Sub(m.refreshed); age >= refreshIdleEvery || age >= refreshBusyEvery && attempts != m.attempts {
		m.feedbackSender.refreshRoutes()
		m.refreshed = now
	}
	for _, text := range []*string{&health.CapacityCause, &health.UnseenTraffic, &health.FeedbackProblem, &health.MatchProblem} {
		*text = sendable(*text)
	}
	m.logChanges(health)

	m.checked = now
	m.state = state
	m.attempts = attempts
	m.health = health
	if proto.Size(health) == 0 {
		m.health = nil
	}
	return m.health
}

func (m *monitor) followCapacity(bond nic.Bond, health *agentpb.Health) {
	s := m.device.shaper
	var shares shaper.LinkShare
	least := 1.0
	for dir, rate := range s.StatedRates() {
		share, cause := bond.Share(rate)
		shares[dir] = share
		if share < least {
			least = share
			health.CapacityCause = cause
		}
	}
	s.SetLinkShare(shares)
	if least < 1 {
		health.CapacityBps = s.Config().GetCapacityBps()
		health.Capacities = s.Config().GetCapacities()
	}
}

// auditTraffic describes the traffic that the interface counts and the shaper does not, or returns "".
func (m *monitor) auditTraffic(elapsed time.Duration, state nic.State, seen shaper.Handled) string {
	harmless := m.harmless().Over(elapsed)
	compare := func(gap *audit.Gap, counted nic.Count, seen units.Size) {
		gap.Add(elapsed, float64(counted.Bytes), float64(seen+harmless)+float64(framingBytes*counted.Packets))
	}
	traffic := state.Since(m.state)
	compare(&m.unseenSent, traffic.Sent, seen.Sent)
	compare(&m.unseenReceived, traffic.Received, seen.Received)

	var amounts []string
	sent, received := units.Rate(8*m.unseenSent.Rate()), units.Rate(8*m.unseenReceived.Rate())
	if sent > 0 {
		amounts = append(amounts, fmt.Sprintf("sends about %v", endpoint.Rough(sent)))
	}
	if received > 0 {
		amounts = append(amounts, fmt.Sprintf("receives about %v", endpoint.Rough(received)))
	}
	if len(amounts) == 0 {
		return ""
	}

	cause := m.device.shaper.Obstacle()
	switch {
	case cause != "":
	case state.HasXDP:
		cause = "its XDP program most likely handles that, before any other program can"
	default:
		cause = "look for a program that keeps putting itself first, or a sender that bypasses the qdisc, as AF_XDP and some packet sockets do"
	}
	return fmt.Sprintf("%s %s that the agent does not control; %s", m.device.name, strings.Join(amounts, " and "), cause)
}

func (m *monitor) harmless() units.Rate {
	return min(units.Rate(m.device.shaper.Config().GetNoiseBps()), harmlessUnseen)
}

// auditStrayNICs describes the traffic on another NIC that has one of the host's listed addresses, or returns "".
func (m *monitor) auditStrayNICs(elapsed time.Duration) (description string) {
	before := m.strayNICs
	m.strayNICs = map[nic.Stray]*strayNIC{}
	for _, stray := range m.feedbackSender.router.Strays() {
		state, err := m.device.host.State(stray.Device)
		if err != nil {
			continue // it has gone
		}
		n := cmp.Or(before[stray], new(strayNIC))
		m.strayNICs[stray] = n
		traffic := state.Since(n.state)
		n.state = state
		n.unseen.Add(elapsed, float64(traffic.Sent.Bytes+traffic.Received.Bytes), float64(m.harmless().Over(elapsed)))
		if rate := units.Rate(8 * n.unseen.Rate()); rate > 0 {
			description = fmt.Sprintf("%s has the listed address %v and carries about %v, but the agent shapes only %s; list each NIC as a host of its own, with its own agent",
				stray.Device, stray.Address, endpoint.Rough(rate), m.device.name)
		}
	}
	return description
}

// auditFeedback describes why feedback does not reach the interface, or returns "".
func (m *monitor) auditFeedback(elapsed time.Duration, attempted, sent uint64) string {
	m.lostFeedback.Add(elapsed, float64(attempted), float64(sent))
	last := m.feedbackSender.lastAttempt.Swap(nil)
	switch {
	case m.lostFeedback.Rate() == 0:
		return ""
	case last == nil:
		return m.health.GetFeedbackProblem()
	case errors.Is(last.err, syscall.EPERM):
		return fmt.Sprintf("the host's firewall drops the feedback to %v; let UDP to port %d out", last.to, wire.FeedbackPort)
	}
	if errno, isErrno := errors.AsType[syscall.Errno](last.err); isErrno {
		return fmt.Sprintf("feedback to %v cannot be sent: %v; check the routes of %s", last.to, errno, m.device.name)
	}
	return fmt.Sprintf("feedback to senders such as %v does not leave by %s; check that it has a route to them, and that the next hop answers", last.to, m.device.name)
}

// hidesHeaders stays true between a guest's bursts, so that the switches are not programmed anew for each.
func (m *monitor) hidesHeaders(now time.Time, handled shaper.Handled) bool {
	const lastsFor = time.Minute
	if handled.HasHiddenFlows {
		m.sawHiddenFlows = now
	}
	return now.Sub(m.sawHiddenFlows) < lastsFor
}

func busiestUnlisted(elapsed time.Duration, all []shaper.Unlisted) (list []*agentpb.Unlisted) {
	slices.SortFunc(all, func(a, b shaper.Unlisted) int { return cmp.Compare(b.Bytes, a.Bytes) })
	for _, u := range all[:min(len(all), wire.MostUnlisted)] {
		if rate := u.Bytes.Per(elapsed); rate >= lane.Trickle {
			list = append(list, &agentpb.Unlisted{Service: u.Service, RateBps: int64(rate), Address: u.Source.String()})
		}
	}
	return list
}

// logChanges logs a problem when it starts and when it ends, since there may be no controller to show it.
func (m *monitor) logChanges(health *agentpb.Health) {
	for _, change := range []struct{ started, ended, before, after string }{
		{"the interface has lost capacity", "the interface has its full capacity again", m.health.GetCapacityCause(), health.GetCapacityCause()},
		{"traffic escapes the policy", "no traffic escapes the policy any more", m.health.GetUnseenTraffic(), health.GetUnseenTraffic()},
		{"senders cannot be slowed, so receive limits drop packets", "feedback is no longer lost", m.health.GetFeedbackProblem(), health.GetFeedbackProblem()},
		{"rules miss traffic", "rules no longer miss traffic", m.health.GetMatchProblem(), health.GetMatchProblem()},
	} {
		if change.before == "" && change.after != "" {
			m.log.Warn(change.started, "cause", change.after)
		}
		if change.before != "" && change.after == "" {
			m.log.Info(change.ended)
		}
	}
}
