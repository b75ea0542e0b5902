// Package shaper enforces a host's policy, its grants and its receivers'
// feedback on one interface, and measures its lanes.
package shaper

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/hostagent/internal/datapath"
	"github.com/parley-sdn/parley/hostagent/internal/limiter"
	"github.com/parley-sdn/parley/hostagent/internal/tc"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/machine"
	"github.com/parley-sdn/parley/units"
)

const (
	// TickEvery is the longest time from one Tick to the next.
	TickEvery  = 100 * time.Millisecond
	secondLook = TickEvery / 2
	// hungerLasts is how long hunger outlasts its last sign.
	hungerLasts = 450 * time.Millisecond
	// warmUp is how long the first measurements take. The limits of an earlier run stay until then.
	warmUp = 5 * TickEvery / 2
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

	*rules                            // nil until there is a Config
	grants     map[lane.ID]units.Rate // nil once they have expired
	expiry     time.Time
	limits     map[lane.ID]units.Rate // those that should be in force
	machine    machine.Machine
	limiters   limiter.Table
	gauges     gauges
	handled    handledCounters
	firstTick  time.Time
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
	legacy, err := inherit(device, name)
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
	if legacy != nil {
		s.adopt(time.Now(), legacy)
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

func inherit(device *tc.Device, name string) (*datapath.Legacy, error) {
	legacy, err := datapath.Inherit(device.Attached(tc.Egress), 2*TickEvery)
	if err != nil {
		return nil, fmt.Errorf("interface %s: %w", name, err)
	}
	return legacy, nil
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
func (s *Shaper) Grant(now time.Time, grants map[lane.ID]units.Rate) {
	if s.rules != nil {
		s.keepPaused(now, grants)
		s.grants, s.expiry = grants, now.Add(s.grantTimeout())
		s.decide(now)
		if s.inspect(now) == nil {
			_ = s.enforce(now)
		}
	}
}

// keepPaused carries over the grant of a lane that has only just stopped. Others
// already have its share, and if its sender has merely stalled, it would come back with no limit.
func (s *Shaper) keepPaused(now time.Time, grants map[lane.ID]units.Rate) {
	maps.DeleteFunc(s.gauges.stopped, func(_ lane.ID, at time.Time) bool { return now.Sub(at) > hungerLasts })
	for id := range s.gauges.stopped {
		if rate, had := s.grants[id]; had {
			grants[id] = cmp.Or(grants[id], rate)
		}
	}
}

// Hold renews the grants that are in force, if any are.
func (s *Shaper) Hold(now time.Time) {
	if s.grants == nil {
		s.grants = map[lane.ID]units.Rate{}
	}
	s.Grant(now, s.grants)
}

func (s *Shaper) grantTimeout() time.Duration {
	return time.Duration(s.config.GetTuning().GetGrantTimeoutNs())
}

// Limiters returns how many receivers are slowing this host.
func (s *Shaper) Limiters() int { return len(s.limiting) }

// IsGranted reports whether a controller has spoken within the timeout.
func (s *Shaper) IsGranted() bool { return s.grants != nil }

// Tick measures, shares the machine anew, and repairs the interface if need be.
// It returns the usage of the active lanes and whether any jumped.
func (s *Shaper) Tick(now time.Time) (usage map[lane.ID]lane.Usage, jumped bool, err error) {
	if s.rules == nil {
		return nil, false, ErrStarting
	}
	if s.firstTick.IsZero() {
		s.firstTick = now
	}
	if now.After(s.expiry) {
		s.grants = nil
	}
	if err = s.inspect(now); err == nil {
		s.Datapath.Renew(s.grantTimeout())
		usage, jumped, err = s.measure(now)
	}
	if err == nil {
		s.machine.Observe(now, usage)
		s.decide(now)
		err = errors.Join(s.enforce(now), s.device.Sweep())
	}
	if err != nil {
		// Most likely something has gone, and putting it back tells better what is wrong.
		s.glanced = time.Time{}
		err = cmp.Or(s.inspect(now), err)
		s.auditSoon()
		return nil, false, err
	}
	if !s.isWarm(now) {
		return nil, false, ErrStarting
	}
	return usage, jumped, nil
}

func (s *Shaper) isWarm(now time.Time) bool {
	return !s.firstTick.IsZero() && now.Sub(s.firstTick) >= warmUp
}

func (s *Shaper) decide(now time.Time) {
	if s.lists.OnlyCounts {
		s.limits = nil
		return
	}
	limits := s.machine.Limits(s.config, s.grants)
	if !s.isWarm(now) {
		maps.Copy(limits, s.limits)
	}
	s.limits = limits
}
