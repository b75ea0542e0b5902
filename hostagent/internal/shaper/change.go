package shaper

import (
	"errors"
	"maps"
	"reflect"
	"time"

	"github.com/parley-sdn/parley/hostagent/internal/datapath"
	"github.com/parley-sdn/parley/hostagent/internal/guests"
	"github.com/parley-sdn/parley/hostagent/internal/tc"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/units"
)

const (
	// workSlice is how long the Shaper makes or deletes classes before it sees to feedback and ticks again.
	workSlice = 10 * time.Millisecond
	// retryAfter is the wait after a policy could not be put in place. Loading programs is costly.
	retryAfter = 10 * time.Second
)

// A change brings new rules into force. It loads their programs, makes the classes that they lack, and then switches to them in one step.
type change struct {
	rules   *rules
	program *datapath.Program // nil until it is loaded; it may be the one in use
	pending []branchKey       // whose classes are still to be made

	err      error
	failedAt time.Time
}

func (s *Shaper) startChange(r *rules) {
	s.abandonChange()
	s.next = &change{rules: r}
	if s.rules == nil {
		s.loop.Configure(r.config) // for the grants that come meanwhile
	}
}

func (s *Shaper) abandonChange() {
	if s.next != nil && s.next.program != s.program {
		s.next.program.Close()
	}
	s.next = nil
}

// HasWork reports whether a new policy or many new limits are on their way, so that Work should be called again soon.
func (s *Shaper) HasWork() bool { return s.isChanging() || len(s.applied.stale) > 0 }

func (s *Shaper) isChanging() bool {
	return s.next != nil && (s.next.err == nil || time.Since(s.next.failedAt) >= retryAfter)
}

// Work takes those a step further. If that fails, Tick says so.
func (s *Shaper) Work() {
	if s.putStaleBranches() != nil {
		s.auditSoon()
	}
	if !s.isChanging() {
		return
	}
	c := s.next
	err := s.advance(c)
	if err == nil {
		return
	}
	// If this is the first to touch the interface, it takes back what it has done.
	if s.checks.wasUntouched && s.rules == nil {
		s.followers.close()
		err = errors.Join(err, s.device.Clean(), s.detour.Remove(), guests.Clean(s.device.Name()))
	}
	s.abandonChange()
	s.next = &change{rules: c.rules, err: err, failedAt: time.Now()}
}

func (s *Shaper) advance(c *change) error {
	c.err = nil
	if c.program == nil {
		if err := s.load(c); err != nil {
			return err
		}
		if err := s.claim(c.rules); err != nil {
			return err
		}
		c.pending = c.rules.staticBranches()
	}
	deadline := time.Now().Add(workSlice)
	for ; len(c.pending) > 0; c.pending = c.pending[1:] {
		if time.Now().After(deadline) {
			return nil
		}
		if err := s.makeMissingClasses(c.rules, c.pending[0]); err != nil {
			return err
		}
	}
	isDone, err := s.makeMissingPeerQueues(c.rules, deadline)
	if !isDone {
		return err
	}
	return s.commit(c)
}

// load gives a change its programs. If just rates have changed, those in use will do.
func (s *Shaper) load(c *change) error {
	noteSize, err := c.rules.largestNote()
	if err != nil {
		return err
	}
	if s.rules != nil && reflect.DeepEqual(s.lists, c.rules.lists) && s.program.HasRoomFor(noteSize) {
		c.program = s.program
		return nil
	}
	if err := s.follow(c.rules.lists.Rules); err != nil {
		return err
	}
	c.program, err = s.Datapath.Load(c.rules.lists, noteSize)
	return err
}

// claim makes the devices ready for some rules, and reads back what they have.
func (s *Shaper) claim(r *rules) error {
	if err := s.device.PrepareHooks(); err != nil || r.lists.OnlyCounts {
		return err
	}
	return s.detour.Claim(s.device.MTU())
}

// makeMissingClasses leaves alone those that are in use.
func (s *Shaper) makeMissingClasses(r *rules, key branchKey) error {
	end := s.detour.Ends[key.direction]
	for _, class := range r.branch(key, s.loop.Limits(), r.startsFull()).Classes {
		if end.Has(class.Name) {
			continue
		}
		if err := end.Put(class); err != nil {
			return err
		}
	}
	return nil
}

// commit switches to the new rules. If that fails, the old ones are put back in force.
func (s *Shaper) commit(c *change) error {
	oldRules, oldProgram := s.rules, s.program
	if oldProgram != nil {
		s.levels = oldProgram.Levels()
	}
	s.use(c.rules, c.program)
	err := s.prepareProgram()
	if err == nil && c.program != oldProgram {
		c.program.Resume(s.levels)
	}
	if err == nil {
		err = s.writeNote()
	}
	if err == nil {
		err = s.attach()
	}
	if err != nil {
		s.use(oldRules, oldProgram)
		clear(s.applied.stale)
		s.auditSoon()
		return err
	}
	if oldProgram != c.program {
		oldProgram.Close()
		s.counters = counters{} // the new one counts from zero
	}
	maps.DeleteFunc(s.Totals, func(id lane.ID, _ units.Size) bool { return s.leaves[id.Service] == nil })
	s.stopUnneededFollowers()
	s.next = nil
	s.checks.audited = time.Now()
	return nil
}

func (s *Shaper) use(r *rules, program *datapath.Program) {
	s.rules = r
	s.program = program
	if r != nil {
		s.loop.Configure(r.config)
		s.limiters.Timeout = time.Duration(r.config.GetTuning().GetFeedbackTimeoutNs())
	}
}

// attach puts the program in place, and then retires the classes that it does not use.
func (s *Shaper) attach() error {
	if !s.lists.OnlyCounts {
		ends := [2]int{s.detour.Ends[0].Index(), s.detour.Ends[1].Index()}
		if err := s.Datapath.SetDetour(ends, s.device.Index(), s.detour.Cookie()); err != nil {
			return err
		}
		if err := s.detour.Attach(s.program.Return); err != nil {
			return err
		}
	}
	if err := s.device.Attach(tc.Egress, s.program.Egress); err != nil {
		return err
	}
	if err := s.device.Attach(tc.Ingress, s.program.Ingress); err != nil {
		return err
	}
	if err := s.device.DropSpareFilters(); err != nil {
		return err
	}
	if s.lists.OnlyCounts {
		return s.detour.Remove()
	}
	s.retireUnusedClasses()
	return nil
}
