// Package shaper connects a host's decisions to the kernel, on one interface.
//
// Each Tick reads the counters of the eBPF programs and of the HTB classes, passes them to a
// hostloop.Loop, and brings the classes and the meters to the limits that it decides. Feedback
// from receivers adds a class for each of them. Other tools may delete or displace any of
// this, so the Shaper also checks that all is still there, and puts it back.
package shaper

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/hostagent/internal/datapath"
	"github.com/parley-sdn/parley/hostagent/internal/limiter"
	"github.com/parley-sdn/parley/hostagent/internal/tc"
	"github.com/parley-sdn/parley/internal/loop/hostloop"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/units"
)

// ErrStarting means that a Shaper has no Config, or has not measured for long enough to tell what is idle.
var ErrStarting = errors.New("it has only just started")

// Shaper is not safe for concurrent use, but for its Datapath's rings. Its lane.IDs have no Host.
type Shaper struct {
	Datapath *datapath.Datapath
	// RoundTrip is how long feedback takes to act. Meters keep their intervals well above it.
	RoundTrip time.Duration
	// Repairs counts the times that a qdisc, a program or the interface had gone, or another program had got ahead.
	Repairs int

	// Totals holds the bytes of each lane since Open.
	Totals map[lane.ID]units.Size

	device    *tc.Device
	replace   bool
	linkShare float64 // the part of its stated rate that the interface can carry

	*rules     // nil until there is a Config
	loop       hostloop.Loop
	limiters   limiter.Table
	counters   counters
	handled    handledCounters
	levels     datapath.Levels // for the next program
	kernelView                 // what the kernel has been told
}

// Open checks that an interface can be claimed and that the programs load, and changes
// nothing. If an earlier agent left its policy there, the Shaper goes on with it.
func Open(name string, replaceQdisc bool) (*Shaper, error) {
	device, err := tc.Open(name)
	if err != nil {
		return nil, err
	}
	s := &Shaper{device: device, replace: replaceQdisc, linkShare: 1, Totals: map[lane.ID]units.Size{}}
	handover, err := inherit(device, name)
	if err == nil {
		s.Datapath, err = datapath.Open()
	}
	if err == nil {
		err = cmp.Or(device.CheckQdiscs(), device.CheckClaim(replaceQdisc))
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	s.wasUntouched = device.IsUntouched()
	if handover != nil {
		s.adopt(time.Now(), handover)
	}
	return s, nil
}

// CheckIdle returns datapath.ErrRunning if an agent is at work on an interface.
func CheckIdle(name string) error {
	device, err := tc.Open(name)
	if err != nil {
		return err
	}
	defer device.Close()
	_, err = inherit(device, name)
	return err
}

// Clean removes all that an agent put on an interface.
func Clean(name string) error {
	device, err := tc.Open(name)
	if err != nil {
		return err
	}
	defer device.Close()
	if _, err := inherit(device, name); err != nil {
		return err
	}
	return device.Clean()
}

func inherit(device *tc.Device, name string) (*datapath.HandoverState, error) {
	handover, err := datapath.Inherit(device.Attached(tc.Egress), 2*hostloop.TickEvery)
	if err != nil {
		return nil, fmt.Errorf("interface %s: %w", name, err)
	}
	return handover, nil
}

// Close leaves the interface shaped. Its live limits lapse unless another Shaper takes over.
func (s *Shaper) Close() {
	if s.loaded != s.program {
		s.loaded.Close()
	}
	s.program.Close()
	if s.Datapath != nil {
		s.Datapath.Close()
	}
	s.device.Close()
}

// Config returns the policy that is enforced, or nil.
func (s *Shaper) Config() *agentpb.Config {
	if s.rules == nil {
		return nil
	}
	return s.config
}

// Grant replaces the grants, and enforces them and the Config. If the kernel refuses, Tick says so.
func (s *Shaper) Grant(now time.Time, grants hostloop.Rates) {
	if s.rules != nil {
		s.loop.Grant(now, grants)
		s.tryToEnforce(now)
	}
}

// Hold is like Grant, with the grants that are in force.
func (s *Shaper) Hold(now time.Time) {
	if s.rules != nil {
		s.loop.Hold(now)
		s.tryToEnforce(now)
	}
}

func (s *Shaper) tryToEnforce(now time.Time) {
	if s.inspect(now) == nil {
		_ = s.enforce(now) // it has the next Tick try again
	}
}

// Limiters returns how many receivers are slowing this host.
func (s *Shaper) Limiters() int { return len(s.limiting) }

// IsGranted reports whether a controller has spoken within the timeout.
func (s *Shaper) IsGranted() bool { return s.loop.IsGranted() }

// NextTick returns how long after a Tick the next is due.
func (s *Shaper) NextTick() time.Duration { return s.loop.NextTick() }

// Tick measures, shares the machine anew, and repairs the interface if need be.
// It returns the usage of the active lanes and whether any jumped.
func (s *Shaper) Tick(now time.Time) (usage map[lane.ID]lane.Usage, jumped bool, err error) {
	if s.rules == nil {
		return nil, false, ErrStarting
	}
	s.loop.Expire(now)
	usage, jumped, err = s.measureAndEnforce(now)
	if err != nil {
		// Most likely something has gone, and putting it back tells better what is wrong.
		s.glanced = time.Time{}
		err = cmp.Or(s.inspect(now), err)
		s.auditSoon()
		return nil, false, err
	}
	if !s.loop.IsWarm(now) {
		return nil, false, ErrStarting
	}
	return usage, jumped, nil
}

func (s *Shaper) measureAndEnforce(now time.Time) (usage map[lane.ID]lane.Usage, jumped bool, err error) {
	if err := s.inspect(now); err != nil {
		return nil, false, err
	}
	s.Datapath.Renew(s.loop.GrantTimeout())
	readings, err := s.read()
	if err != nil {
		return nil, false, err
	}
	usage, jumped = s.loop.Observe(now, readings)
	return usage, jumped, errors.Join(s.enforce(now), s.device.Sweep())
}
