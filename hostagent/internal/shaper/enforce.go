package shaper

import (
	"time"

	"github.com/parley-sdn/parley/hostagent/internal/datapath"
	"github.com/parley-sdn/parley/hostagent/internal/htb"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/machine"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// A kernelView is what the kernel has been told. New rules get there in three steps, and each
// step notes the rules for which it is done. When all three name the Shaper's rules, those are in force.
type kernelView struct {
	// 1. Programs that suit the rules are loaded, but may not be attached.
	loaded    *datapath.Program
	loadedFor *rules
	// 2. The classes are made, and loaded has become the program in use, with a note for the next agent.
	program    *datapath.Program
	programFor *rules
	// 3. That is attached, and classes that are no longer wanted are retired. Set this to nil to have every class checked again.
	treeFor *rules

	applied  map[lane.ID]units.Rate // the live limits
	limiting map[string]bool        // the classes of limiters

	wasUntouched     bool // the interface had nothing of Parley's at Open
	installed        bool // some rules have been in force since
	failed           failedInstall
	glanced, audited time.Time
}

// enforce brings the kernel to the rules, the limits and the limiters. A class
// is made before any packet is sent to it, and retired after the last.
func (s *Shaper) enforce(now time.Time) (err error) {
	s.Datapath.Unsteer(s.limiters.Expire(now, func(id lane.ID) bool { return s.loop.Ceiling(id) > 0 && !s.lists.OnlyCounts }))
	if s.treeFor != s.rules {
		err = s.rebuild(now)
	} else {
		err = s.changeLimits(now)
	}
	if err == nil {
		s.applied = s.loop.Limits()
		err = s.putLimiters(now)
	}
	if err != nil {
		s.treeFor = nil
		s.auditSoon()
	}
	return err
}

// wantedClasses returns all but those of limiters, parents first.
func (s *Shaper) wantedClasses() []htb.Class {
	if s.lists.OnlyCounts {
		return nil
	}
	classes := htb.Static(s.config)
	for _, service := range s.lists.Services {
		for _, id := range lane.Of(service) {
			if id.Direction == policy.TX {
				classes = append(classes, htb.Lane(s.leaves[service], id, s.loop.Limits()[id])...)
			}
		}
	}
	return classes
}

// rebuild comes after loadPrograms.
func (s *Shaper) rebuild(now time.Time) error {
	wanted := map[string]bool{}
	for _, c := range s.wantedClasses() {
		if err := s.device.Put(now, c); err != nil {
			return err
		}
		wanted[c.Name] = true
	}
	if s.programFor != s.rules {
		if err := s.writeNote(s.loaded); err != nil {
			return err
		}
	}

	isNew := s.program != s.loaded
	if isNew {
		if s.program != nil {
			s.levels = s.program.Levels()
		}
		s.program.Close() // the kernel keeps it while it is attached
		s.counters.services = nil
	}
	s.program, s.programFor = s.loaded, s.rules
	for _, service := range s.lists.Services {
		for _, id := range lane.Of(service) {
			s.setLane(id)
		}
	}
	s.Datapath.Renew(s.loop.GrantTimeout())
	if isNew && !s.lists.OnlyCounts {
		s.program.Resume(s.levels)
	}
	if err := s.attach(s.program); err != nil {
		return err
	}
	for name := range s.device.Handles() {
		if !wanted[name] && !s.limiting[name] {
			s.device.Retire(name)
		}
	}
	s.treeFor = s.rules
	return nil
}

func (s *Shaper) changeLimits(now time.Time) error {
	for _, limits := range []map[lane.ID]units.Rate{s.applied, s.loop.Limits()} {
		for id := range limits {
			if s.leaves[id.Service] == nil || s.applied[id] == s.loop.Limits()[id] {
				continue
			}
			if id.Direction == policy.RX {
				s.setLane(id)
				continue
			}
			for _, c := range htb.Lane(s.leaves[id.Service], id, s.loop.Limits()[id]) {
				if err := s.device.Put(now, c); err != nil {
					return err
				}
			}
			s.setLane(id)
			if s.loop.Limits()[id] == 0 {
				s.device.Retire(htb.LapsedClass(id))
			}
		}
	}
	return nil
}

// setLane gives the program a lane's classes, or its meter.
func (s *Shaper) setLane(id lane.ID) {
	s.program.Record(id, s.loop.Limits()[id])
	rest := htb.DestinationClass(id, "")
	switch {
	case id.Direction == policy.RX:
		s.program.SetMeter(id, machine.MeterFor(s.config.GetTuning(), s.leaves[id.Service], s.loop.Capacity(id), s.RoundTrip))
	case s.loop.Ceiling(id) == 0:
		s.program.SetLane(id, 0, 0)
	case s.loop.Limits()[id] == 0:
		s.program.SetLane(id, s.device.Handle(rest), s.device.Handle(rest))
	default:
		s.program.SetLane(id, s.device.Handle(rest), s.device.Handle(htb.LapsedClass(id)))
	}
}
