package shaper

import (
	"errors"
	"reflect"
	"time"

	"github.com/parley-sdn/parley/hostagent/internal/datapath"
	"github.com/parley-sdn/parley/hostagent/internal/htb"
	"github.com/parley-sdn/parley/hostagent/internal/tc"
)

const (
	// Each Tick makes sure that the programs run first. A glance notices a qdisc
	// or an interface that is gone. An audit reads everything back.
	glanceEvery = time.Second
	auditEvery  = 30 * time.Second
	// retryAfter is the wait after a policy could not be put in place. Loading
	// programs is costly, and replacing a root qdisc drops what waits in it.
	retryAfter = 10 * time.Second
)

// A failedInstall is a try to put some rules in place, which is not worth repeating at once.
type failedInstall struct {
	rules *rules
	at    time.Time
	err   error
}

// auditSoon makes the next inspect read everything back.
func (s *Shaper) auditSoon() { s.audited = time.Time{} }

// inspect puts new rules in place, and repairs what has been changed behind the Shaper's back.
func (s *Shaper) inspect(now time.Time) error {
	if s.failed.rules == s.rules && now.Sub(s.failed.at) < retryAfter {
		return s.failed.err
	}
	needsAudit := now.Sub(s.audited) >= auditEvery || s.treeFor != s.rules
	intact := true
	if s.installed {
		if needsAudit || now.Sub(s.glanced) >= glanceEvery {
			s.glanced = now
			intact = s.device.Intact()
		}
		intact = intact && s.device.IsFirst()
	}
	if intact && !needsAudit {
		return nil
	}
	if err := s.install(now); err != nil {
		return err
	}
	if !intact {
		s.Repairs++
	}
	return nil
}

// install loads the programs before it changes anything. If it is the first to
// touch the interface and then fails, it takes back what it has done.
func (s *Shaper) install(now time.Time) error {
	if err := s.loadPrograms(); err != nil {
		s.failed = failedInstall{s.rules, now, err}
		return err
	}
	err := s.claim()
	if err == nil {
		s.audited, s.treeFor = now, nil
		err = s.enforce(now)
	}
	if err == nil {
		s.installed = true
		return nil
	}
	if s.wasUntouched && !s.installed {
		err = errors.Join(err, s.device.Clean())
		s.programFor = nil // its note names classes that are gone
		s.failed = failedInstall{s.rules, now, err}
	}
	return err
}

// loadPrograms makes sure that s.loaded suits the rules. If just rates have changed, the same programs do.
func (s *Shaper) loadPrograms() error {
	if s.loadedFor == s.rules {
		return nil
	}
	noteSize, err := s.largestNote()
	if err != nil {
		return err
	}
	if s.loaded != nil && reflect.DeepEqual(s.lists, s.loadedFor.lists) && s.loaded.HasRoomFor(noteSize) {
		s.loadedFor = s.rules
		return nil
	}
	config := s.lists
	if !config.OnlyCounts {
		config.Neighbor = tc.FixedHandle(htb.Neighbor)
	}
	program, err := s.Datapath.Load(config, noteSize)
	if err != nil {
		return err
	}
	if s.loaded != s.program {
		s.loaded.Close()
	}
	s.loaded, s.loadedFor = program, s.rules
	return nil
}

func (s *Shaper) claim() error {
	if s.lists.OnlyCounts {
		return s.device.Yield()
	}
	return s.device.Claim(s.replace)
}

func (s *Shaper) attach(p *datapath.Program) error {
	if err := s.device.Attach(tc.Egress, p.Egress); err != nil {
		return err
	}
	if err := s.device.Attach(tc.Ingress, p.Ingress); err != nil {
		return err
	}
	return s.device.DropSpareFilters()
}
