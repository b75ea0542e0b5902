package shaper

import (
	"errors"
	"time"

	"github.com/parley-sdn/parley/policy"
)

const (
	// Each Tick makes sure that the programs run first. A glance notices a qdisc
	// or a device that is gone. An audit reads everything back.
	glanceEvery = time.Second
	auditEvery  = 30 * time.Second
	// longestDrain is how long the root qdisc of the first release's agent may take to empty. Others' packets may keep it busy.
	longestDrain = time.Second
)

// checks is what a Shaper has last found on the interface.
type checks struct {
	glanced, audited time.Time
	wasUntouched     bool      // the interface had nothing of Parley's at Open
	oldRootSince     time.Time // when it began to wait for the old root qdisc to empty
	hasNoOldRoot     bool
}

// auditSoon makes the next inspect read everything back.
func (s *Shaper) auditSoon() { s.checks.audited = time.Time{} }

// inspect repairs what has been changed behind the Shaper's back.
func (s *Shaper) inspect(now time.Time) error {
	// An audit would retire the classes that a change has made so far.
	needsAudit := s.checks.audited.IsZero() || now.Sub(s.checks.audited) >= auditEvery && !s.isChanging()
	intact := true
	if needsAudit || now.Sub(s.checks.glanced) >= glanceEvery {
		s.checks.glanced = now
		intact = s.device.Intact() && (s.lists.OnlyCounts || s.detour.Intact())
	}
	intact = intact && s.device.IsFirst()
	if intact && !needsAudit {
		return nil
	}
	s.auditSoon() // unless all of this succeeds
	if err := s.claim(s.rules); err != nil {
		return err
	}
	s.forgetLostBacklogs()
	if err := s.prepareProgram(); err != nil {
		return err
	}
	if err := s.attach(); err != nil {
		return err
	}
	s.checks.audited = now
	if !intact {
		s.Repairs++
	}
	return nil
}

// forgetLostBacklogs tells the programs of the classes that are gone, with the packets that waited in them.
func (s *Shaper) forgetLostBacklogs() {
	for direction, end := range s.detour.Ends {
		for name, handle := range end.Handles() {
			if !end.Has(name) {
				_ = s.Datapath.ForgetBacklog(policy.Direction(direction), handle) // they would find out in some seconds
			}
		}
	}
}

// tidy deletes what nothing uses any more.
func (s *Shaper) tidy(now time.Time) error {
	deadline := time.Now().Add(workSlice)
	err := errors.Join(s.detour.Ends[0].Sweep(deadline), s.detour.Ends[1].Sweep(deadline), s.removeOldRoot(now))
	if err != nil {
		s.auditSoon()
	}
	return err
}

// removeOldRoot gives the interface its default qdisc back, once the packets of the first release's agent have left.
func (s *Shaper) removeOldRoot(now time.Time) error {
	if s.checks.hasNoOldRoot {
		return nil
	}
	if s.checks.oldRootSince.IsZero() {
		s.checks.oldRootSince = now
	}
	if _, isBusy := s.device.HasOldRoot(); isBusy && now.Sub(s.checks.oldRootSince) < longestDrain {
		return nil
	}
	err := s.device.RemoveOldRoot()
	s.checks.hasNoOldRoot = err == nil
	return err
}
