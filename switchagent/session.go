package switchagent

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/switchagent/internal/channel"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/switchagent/internal/pipeline"
)

// A session is one connection to a switch. Its goroutine makes one request at a time.
type session struct {
	*channel.Channel
	log           *slog.Logger
	report        func(r *orders.Reading, urgent bool)
	certifiedName string        // the switch that its certificate names; "" allows any
	cores         chan struct{} // the Fleet's semaphore

	// Other goroutines reach the session through these fields.
	plan       atomic.Pointer[orders.Plan]
	portsStale atomic.Bool
	flowsWiped atomic.Bool
	inBandEcho inBandEcho
	woken      chan struct{}
	tasks      chan func()               // they run between steps
	collector  atomic.Pointer[collector] // nil unless a discovery is running
	hostFinder atomic.Pointer[collector] // nil unless FindHosts is

	// The rest belongs to the session's goroutine.
	localAddress    netip.Addr // of this end of the connection; invalid unless that is TCP
	maxMeters       uint32
	reportsLiveness bool // the switch has said of some port that it is live
	polledAt        time.Time
	reading         orders.Reading // copies are reported, so its maps and slices are replaced and never edited
	warnNoRoles     sync.Once
	masterState
}

// masterState is what a session knows of its switch only while no other controller may have written to it.
type masterState struct {
	table        *pipeline.Table // nil until the first audit
	claimedEpoch uint64
	applied      *orders.Plan // nil until the first plan has been written
	reapplyAt    time.Time    // when the applied plan needs more changes; zero if never
	limitsPause  time.Time    // until then, a plan waits unless its policy or its routes are new
	nextAudit    time.Time
	recheckAt    time.Time // when to audit out of turn; zero if there is no need
	wipedAt      time.Time // when Parley's flows were last found wiped
	featuresAt   time.Time // when the switch last told of its tables
	planWarnings []string  // from the last apply
	// The table takes a refused change as done until the next audit, so a refusal stands until then.
	refusals, earlierRefusals []string // since the last audit, and before it
	lacksForwarding           bool
	links                     linkProbes
	inBand                    inBandCheck
	counters                  counters
	portCounters              portCounters
}

// open shakes hands with a switch.
func open(conn net.Conn) (s *session, err error) {
	s = &session{woken: make(chan struct{}, 1), tasks: make(chan func())}
	s.portsStale.Store(true)
	if local, isTCP := conn.LocalAddr().(*net.TCPAddr); isTCP {
		s.localAddress = local.AddrPort().Addr().Unmap()
	}
	s.Channel, err = channel.Open(conn, s.onEvent)
	return s, err
}

// onEvent takes what the switch sends unasked, in the channel's goroutine.
func (s *session) onEvent(m openflow.Message) {
	switch m.Type {
	case openflow.TypePortStatus:
		// A status could overtake a reply with older ports, so its content is ignored and all ports are read anew.
		s.portsStale.Store(true)
		s.wake()
	case openflow.TypeFlowRemoved:
		if openflow.ParseRemovedCookie(m.Body) == pipeline.Cookie {
			s.flowsWiped.Store(true)
			s.wake()
		}
	default:
		s.inBandEcho.addPacketIn(m)
		if c := s.collector.Load(); c != nil {
			c.addPacketIn(s.DPID, m)
		}
		if c := s.hostFinder.Load(); c != nil {
			c.addPacketIn(s.DPID, m)
		}
	}
}

// wake asks for a step as soon as possible. Any goroutine may call it.
func (s *session) wake() {
	select {
	case s.woken <- struct{}{}:
	default:
	}
}

// mayBe reports whether the certificate allows the peer to be the switch of that name.
func (s *session) mayBe(name string) bool { return s.certifiedName == "" || s.certifiedName == name }

// run takes steps until the session fails, and returns the cause.
func (s *session) run() (err error) {
	s.maxMeters, err = channel.Ask(s.Channel, openflow.RequestMeterFeatures(), openflow.ParseMeterFeatures)
	if err != nil && !isRefusal(err) { // a switch with no meters may refuse
		return err
	}
	for {
		began := time.Now()
		plan := s.plan.Load()
		period := s.pollPeriod(plan)
		if err := s.step(plan, period); err != nil {
			return err
		}
		select {
		case <-s.woken:
		case task := <-s.tasks:
			task()
		case <-time.After(time.Until(s.nextStep(plan, began, period))):
		case <-s.Done():
			return s.Err()
		}
	}
}

// step does whatever is due, and reports the reading. An error ends the session.
func (s *session) step(plan *orders.Plan, period time.Duration) error {
	if plan != nil && !s.mayBe(plan.Switch.Name) {
		return fmt.Errorf("its certificate is that of %s, and its dpid that of %s", s.certifiedName, plan.Switch.Name)
	}
	if err := s.refreshPorts(); err != nil {
		return err
	}
	firstWithPlan := plan != nil && s.table == nil
	pollDue := firstWithPlan || time.Since(s.polledAt) >= period
	if pollDue {
		s.polledAt = time.Now()
	}
	if plan == nil {
		return s.idle()
	}

	// Flow counters come only with an audit, so a switch that counts by flows has one at each poll.
	auditDue := s.takeRecheck() || time.Now().After(s.nextAudit) || pollDue && s.countsByFlows()
	isMaster, err := s.claimMaster(plan, auditDue)
	if !isMaster {
		s.masterState = masterState{}
		s.reading = orders.Reading{Ports: s.reading.Ports, Outranked: s.reading.Outranked}
		s.reportReading(true)
		return err
	}
	urgent, err := s.followPlan(plan, pollDue, auditDue)
	if errors.Is(err, openflow.ErrSlave) {
		// Another controller has become master. The next claim shows which of the two has the later epoch.
		s.masterState = masterState{}
		s.wake()
		return nil
	}
	s.reportReading(urgent)
	return err
}

// idle is the step for a switch with no plan. It reports the ports, and checks that the switch is alive.
func (s *session) idle() error {
	s.masterState = masterState{}
	s.reading = orders.Reading{Ports: s.reading.Ports}
	s.reportReading(false)
	_, err := s.Request(openflow.Message{Type: openflow.TypeEchoRequest})
	return err
}

// followPlan reads what is due, and brings the switch to the plan.
// It reports whether the controller should have the reading at once.
func (s *session) followPlan(plan *orders.Plan, pollDue, auditDue bool) (urgent bool, err error) {
	firstAudit := s.table == nil
	if auditDue {
		if err := s.audit(plan); err != nil {
			return false, err
		}
	}
	learning := plan.Learning && s.applied == nil
	if learning && auditDue {
		// A switch with none of Parley's flows has nothing to learn from, and is programmed at once.
		s.reading.Limits, learning = s.table.Learn(*plan)
	}
	if pollDue {
		jumped, err := s.poll(plan)
		if err != nil {
			return false, err
		}
		urgent = jumped || !s.reading.Counted
		// The first reading of an earlier controller's meters only shows where their counters stand.
		s.reading.Counted = !firstAudit || !learning
	}
	if !learning && (auditDue || s.needsApplying(plan)) {
		urgent = urgent || s.applied == nil
		if err := s.apply(plan); err != nil {
			return urgent, err
		}
	}
	if s.applied != nil {
		err = s.checkInBand(plan)
	}
	s.publishWarnings(plan)
	return urgent, err
}

// reportReading reports a copy of the reading.
func (s *session) reportReading(urgent bool) { s.report(new(s.reading), urgent) }

// countsByFlows reports whether the switch has to count some lane without a meter.
func (s *session) countsByFlows() bool { return s.table != nil && s.table.CountsByFlows }

// isRefusal reports whether the switch answered with an error, which leaves the connection usable.
func isRefusal(err error) bool { return errors.As(err, new(openflow.Error)) }
