package switchagent

import (
	"errors"
	"log/slog"
	"math/rand/v2"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"github.com/parley-sdn/parley/switchagent/internal/channel"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/switchagent/internal/pipeline"
)

const (
	pollEvery = time.Second
	// pollAloneEvery is for a switch that is the only witness of some host.
	pollAloneEvery = 250 * time.Millisecond
	// An audit reads everything back, to repair what was changed by hand.
	// With many switches each gets fewer, and the period varies so that they do not coincide.
	auditEvery, auditsPerSecond = 5 * time.Second, 4
)

// A session's goroutine does one thing at a time with its switch.
type session struct {
	*channel.Channel
	log    *slog.Logger
	report func(r *Reading, urgent bool)

	plan       atomic.Pointer[Plan]
	portsStale atomic.Bool
	woken      chan struct{}
	// errands are run between steps. packets takes packet-ins while it is set.
	errands chan func()
	packets atomic.Pointer[func(openflow.Message)]

	table     *pipeline.Table
	hasMeters bool
	applied   *Plan
	again     time.Time // when applied needs another look; zero if never
	audited   time.Time
	nextAudit time.Time
	polled    time.Time
	counters  counters
	loads     portLoads
	reading   Reading
}

func open(conn net.Conn) (s *session, err error) {
	s = &session{woken: make(chan struct{}, 1), errands: make(chan func()), counters: newCounters(time.Now())}
	s.portsStale.Store(true)
	s.Channel, err = channel.Open(conn, func(m openflow.Message) {
		if m.Type == openflow.TypePortStatus { // ports are read anew: an announcement could overtake a reply
			s.portsStale.Store(true)
			s.wake()
		} else if take := s.packets.Load(); take != nil {
			(*take)(m)
		}
	})
	return s, err
}

func (s *session) wake() {
	select {
	case s.woken <- struct{}{}:
	default:
	}
}

func (s *session) run() error {
	maxMeters, err := channel.Ask(s.Channel, openflow.RequestMeterFeatures(), openflow.ParseMeterFeatures)
	if err != nil && !isRefusal(err) {
		return err
	}
	s.table, s.hasMeters = pipeline.NewTable(maxMeters), maxMeters > 0
	for {
		plan, period := s.plan.Load(), pollEvery
		if plan != nil && len(plan.Unshaped)+len(plan.Strangers) > 0 && !s.table.Short {
			period = pollAloneEvery
		}
		if err := s.step(plan, period); err != nil {
			return err
		}
		select {
		case <-s.woken:
		case errand := <-s.errands:
			errand()
		case <-time.After(time.Until(s.polled.Add(period))):
		case <-s.Done():
			return s.Err()
		}
	}
}

func (s *session) step(plan *Plan, period time.Duration) (err error) {
	urgent := s.portsStale.Swap(false)
	if urgent {
		if err := s.readPorts(); err != nil {
			return err
		}
		early := s.reading // traffic is waiting for new routes
		s.report(&early, true)
	}
	due := time.Since(s.polled) >= period || plan != nil && s.applied == nil
	if due {
		s.polled = time.Now()
	}
	if plan == nil {
		_, err = s.Request(openflow.Message{Type: openflow.TypeEchoRequest})
		s.applied = nil
		s.report(&Reading{Ports: s.reading.Ports}, urgent)
		return err
	}

	urgent = urgent || s.applied == nil
	audit := time.Now().After(s.nextAudit) || due && s.table.Short
	if audit {
		err = s.audit(plan)
	}
	if err == nil && due {
		err = s.readMeters(true)
		var jumped bool
		s.reading.At = time.Now()
		s.reading.Usage, jumped = s.counters.sample(s.reading.At, plan, s.table.Short)
		urgent, s.table.Offered = urgent || jumped, s.counters.offered
	}
	if err == nil && due && plan.Switch.Rack != nil {
		err = s.readLoads(plan)
	}
	if err == nil && (audit || plan != s.applied || !s.again.IsZero() && time.Now().After(s.again)) {
		err = s.reconcile(plan)
	}
	reading := s.reading
	s.report(&reading, urgent)
	return err
}

func (s *session) audit(plan *Plan) (err error) {
	tables := []uint8{openflow.AllTables}
	if !s.audited.IsZero() {
		tables = s.table.InUse()
	}
	var flows []openflow.FlowStats
	for _, table := range tables {
		some, err := channel.Ask(s.Channel, openflow.RequestFlows(table), openflow.ParseFlows)
		if err != nil {
			return err
		}
		flows = append(flows, some...)
	}
	var meters []openflow.Meter
	if s.hasMeters {
		if meters, err = channel.Ask(s.Channel, openflow.RequestMeters(), openflow.ParseMeters); err != nil {
			return err
		}
	}
	groups, err := channel.Ask(s.Channel, openflow.RequestGroups(), openflow.ParseGroups)
	if err != nil && !isRefusal(err) {
		return err
	}
	period := max(auditEvery, time.Duration(len(plan.Policy.Topology.Switches))*time.Second/auditsPerSecond)
	s.audited = time.Now()
	s.nextAudit = s.audited.Add(period - rand.N(period/2))
	s.table.Load(s.audited, flows, meters, groups)
	s.counters.addFlows(flows, s.table)
	return nil
}

// readMeters reads the meters' counters, and counts their growth or just notes where they stand.
func (s *session) readMeters(count bool) error {
	if !s.hasMeters {
		return nil
	}
	stats, err := channel.Ask(s.Channel, openflow.RequestMeterStats(), openflow.ParseMeterStats)
	s.counters.addMeters(stats, s.table, count)
	return err
}

func (s *session) reconcile(plan *Plan) error {
	changes := s.table.Reconcile(time.Now(), *plan)
	// A change may zero a meter's counters, so they are read just before and after.
	commitMeters := func() error {
		if len(changes.Meters) == 0 {
			return nil
		}
		return errors.Join(s.readMeters(true), s.Commit(changes.Meters), s.readMeters(false))
	}
	for _, err := range []error{commitMeters(), s.Commit(changes.Groups), s.Commit(changes.Flows), s.Commit(changes.Cleanup)} {
		if err == nil {
			continue
		}
		if !isRefusal(err) {
			return err
		}
		// The mirror is wrong now, until the next audit.
		changes.Warnings = append(changes.Warnings, "the switch refused a change: "+err.Error())
	}
	for _, warning := range changes.Warnings {
		if !slices.Contains(s.reading.Warnings, warning) {
			s.log.Warn(warning)
		}
	}
	s.applied, s.again, s.reading.Warnings = plan, changes.Again, changes.Warnings
	return nil
}

func isRefusal(err error) bool { return errors.As(err, new(openflow.Error)) }
