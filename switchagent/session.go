package switchagent

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/switchagent/internal/channel"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/switchagent/internal/pipeline"
)

const (
	pollEvery = time.Second
	// pollAloneEvery is for a switch that is the only witness of some host, if it has few enough meters.
	pollAloneEvery, metersPerSecond = 250 * time.Millisecond, 10_000
	// An audit reads everything back, to repair what was changed by hand.
	// With many switches each gets fewer, and the period varies so that they do not coincide.
	auditEvery, auditsPerSecond = 5 * time.Second, 4
)

// A session's goroutine does one thing at a time with its switch.
type session struct {
	*channel.Channel
	log     *slog.Logger
	report  func(r *orders.Reading, urgent bool)
	name    string // in its certificate, if that binds it to one
	noRoles sync.Once
	cores   chan struct{} // the Fleet's

	plan       atomic.Pointer[orders.Plan]
	portsStale atomic.Bool
	woken      chan struct{}
	errands    chan func() // run between steps
	listener   atomic.Pointer[listener]

	maxMeters uint32
	polled    time.Time
	reading   orders.Reading
	tenure
}

// A tenure is what is known of a switch only as long as no other controller has had it.
type tenure struct {
	table     *pipeline.Table // nil until the first audit
	claimed   uint64          // the epoch
	applied   *orders.Plan
	again     time.Time // when applied needs another look; zero if never
	rested    time.Time // until then, new limits wait
	nextAudit time.Time
	counters  counters
	loads     portLoads
}

func open(conn net.Conn) (s *session, err error) {
	s = &session{woken: make(chan struct{}, 1), errands: make(chan func())}
	s.portsStale.Store(true)
	s.Channel, err = channel.Open(conn, func(m openflow.Message) {
		if m.Type == openflow.TypePortStatus { // ports are read anew: an announcement could overtake a reply
			s.portsStale.Store(true)
			s.wake()
		} else if l := s.listener.Load(); l != nil {
			l.take(s.DPID, m)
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

func (s *session) run() (err error) {
	s.maxMeters, err = channel.Ask(s.Channel, openflow.RequestMeterFeatures(), openflow.ParseMeterFeatures)
	if err != nil && !isRefusal(err) {
		return err
	}
	for {
		plan, period, began := s.plan.Load(), pollEvery, time.Now()
		if plan != nil && (plan.Learning || len(plan.Unshaped)+len(plan.UnmanagedSenders) > 0) && (s.table == nil || !s.table.Short) {
			period = min(max(pollAloneEvery, s.readingTakes()), pollEvery)
		}
		if err := s.step(plan, period); err != nil {
			return err
		}
		next := s.polled.Add(period)
		if plan != s.applied && began.Before(s.rested) && s.rested.Before(next) {
			next = s.rested
		}
		select {
		case <-s.woken:
		case errand := <-s.errands:
			errand()
		case <-time.After(time.Until(next)):
		case <-s.Done():
			return s.Err()
		}
	}
}

// readingTakes is the time that is allowed for one reading of all meters.
func (s *session) readingTakes() time.Duration {
	return time.Duration(len(s.counters.meters)) * time.Second / metersPerSecond
}

func (s *session) step(plan *orders.Plan, period time.Duration) (err error) {
	if plan != nil && !s.mayBe(plan.Switch.Name) {
		return fmt.Errorf("its certificate is that of %s, and its dpid that of %s", s.name, plan.Switch.Name)
	}
	if s.portsStale.Swap(false) {
		if err := s.readPorts(); err != nil {
			return err
		}
		s.report(new(s.reading), true) // traffic is waiting for new routes
	}
	due := time.Since(s.polled) >= period || plan != nil && s.table == nil
	if due {
		s.polled = time.Now()
	}
	if plan == nil {
		s.tenure, s.reading = tenure{}, orders.Reading{Ports: s.reading.Ports}
		s.report(new(s.reading), false)
		_, err = s.Request(openflow.Message{Type: openflow.TypeEchoRequest})
		return err
	}
	audit := time.Now().After(s.nextAudit) || due && s.table.Short
	if master, err := s.claim(plan, audit); !master {
		s.tenure, s.reading = tenure{}, orders.Reading{Ports: s.reading.Ports, Outranked: s.reading.Outranked}
		s.report(new(s.reading), true)
		return err
	}
	urgent, err := s.work(plan, due, audit)
	if errors.Is(err, openflow.ErrSlave) { // the next claim tells who is right
		s.tenure = tenure{}
		s.wake()
		return nil
	}
	s.report(new(s.reading), urgent)
	return err
}

func (s *session) mayBe(name string) bool { return s.name == "" || s.name == name }

// work reads what is due, and brings the switch to the plan.
func (s *session) work(plan *orders.Plan, due, audit bool) (urgent bool, err error) {
	first := s.table == nil
	if audit {
		if err := s.audit(plan); err != nil {
			return false, err
		}
	}
	learning := plan.Learning && s.applied == nil
	if learning && audit {
		s.reading.Limits, learning = s.table.Learn(*plan)
	}
	if due {
		urgent, err = s.poll(plan)
		if err != nil {
			return false, err
		}
		urgent, s.reading.Counted = urgent || !s.reading.Counted, !first || !learning
	}
	now := time.Now()
	// Each change of meters takes two readings, and a spine's plan changes with the round of any rack.
	changed := s.applied == nil || plan != s.applied && (now.After(s.rested) || plan.Policy != s.applied.Policy || plan.Routes != s.applied.Routes)
	if !learning && (audit || changed || !s.again.IsZero() && now.After(s.again)) {
		urgent = urgent || s.applied == nil
		err = s.reconcile(plan)
	}
	return urgent, err
}

func (s *session) poll(plan *orders.Plan) (jumped bool, err error) {
	if err := s.readMeters(true); err != nil {
		return false, err
	}
	s.reading.At = time.Now()
	s.reading.Usage, jumped = s.counters.sample(s.reading.At, plan, s.table.Short)
	if plan.Switch.Rack != nil {
		err = s.readLoads(plan)
	}
	return jumped, err
}

func (s *session) audit(plan *orders.Plan) (err error) {
	tables := []uint8{openflow.AllTables}
	if s.table != nil {
		tables = s.table.InUse()
	} else {
		s.table, s.counters = pipeline.NewTable(s.maxMeters), newCounters(time.Now())
		s.table.Offered = s.counters.offered
	}
	var flows []openflow.FlowStats
	for _, table := range tables {
		some, err := channel.Ask(s.Channel, openflow.RequestFlows(table), openflow.ParseFlows)
		if err != nil {
			return err
		}
		flows = append(some, flows...)
	}
	var meters []openflow.Meter
	if s.maxMeters > 0 {
		meters, err = channel.Ask(s.Channel, openflow.RequestMeters(), openflow.ParseMeters)
		if err != nil {
			return err
		}
	}
	groups, err := channel.Ask(s.Channel, openflow.RequestGroups(), openflow.ParseGroups)
	if err != nil && !isRefusal(err) {
		return err
	}
	period := max(auditEvery, time.Duration(len(plan.Policy.Topology.Switches))*time.Second/auditsPerSecond)
	s.nextAudit = time.Now().Add(period - rand.N(period/2))
	s.table.Load(time.Now(), flows, meters, groups, s.counters.addFlow)
	return nil
}

// readMeters reads the meters' counters, and counts their growth or just notes where they stand.
func (s *session) readMeters(count bool) error {
	if s.maxMeters == 0 {
		return nil
	}
	stats, err := channel.Ask(s.Channel, openflow.RequestMeterStats(), openflow.ParseMeterStats)
	s.counters.addMeters(stats, s.table, count)
	return err
}

func (s *session) reconcile(plan *orders.Plan) error {
	if s.applied == nil {
		s.table.Forget()
	}
	s.cores <- struct{}{}
	changes := s.table.Reconcile(time.Now(), *plan)
	<-s.cores
	// A change may zero a meter's counters, so they are read just before and after.
	commitMeters := func() error {
		if len(changes.Meters) == 0 {
			return nil
		}
		s.rested = time.Now().Add(min(s.readingTakes(), pollEvery))
		return errors.Join(s.readMeters(true), s.Commit(changes.Meters), s.readMeters(false))
	}
	for _, err := range []error{commitMeters(), s.Commit(changes.Groups), s.Commit(changes.Flows), s.Commit(changes.Cleanup)} {
		if err == nil {
			continue
		}
		if !isRefusal(err) || errors.Is(err, openflow.ErrSlave) {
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
	s.reading.Programmed, s.reading.Limits = true, nil
	return nil
}

func isRefusal(err error) bool { return errors.As(err, new(openflow.Error)) }
