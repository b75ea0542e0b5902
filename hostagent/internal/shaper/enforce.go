package shaper

import (
	"errors"
	"time"

	"github.com/parley-sdn/parley/hostagent/internal/datapath"
	"github.com/parley-sdn/parley/hostagent/internal/htb"
	"github.com/parley-sdn/parley/hostagent/internal/machine"
	"github.com/parley-sdn/parley/hostagent/internal/tc"
	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

const (
	// A glance notices a qdisc, a filter or an interface that is gone. An audit reads everything back.
	glanceEvery = time.Second
	auditEvery  = 30 * time.Second
)

type kernelView struct {
	program    *datapath.Program
	programFor *rules
	treeFor    *rules                 // nil if every class must be looked at again
	applied    map[lane.ID]units.Rate // the live limits
	limiting   map[string]bool        // the classes of limiters

	glanced, audited time.Time
}

func (s *Shaper) distrust() { s.audited = time.Time{} }

// inspect finds out what has been changed behind the Shaper's back, and repairs it.
func (s *Shaper) inspect(now time.Time) error {
	audit := now.Sub(s.audited) >= auditEvery || s.treeFor != s.rules
	if !audit && now.Sub(s.glanced) < glanceEvery {
		return nil
	}
	intact := s.program == nil || s.device.Intact()
	if s.glanced = now; !audit && intact {
		return nil
	}
	if err := s.claim(); err != nil {
		return err
	}
	if !intact {
		s.Repairs++
	}
	s.audited, s.treeFor = now, nil
	return s.enforce(now)
}

func (s *Shaper) claim() error {
	if s.lists.OnlyCounts {
		return s.device.Yield()
	}
	return s.device.Claim(s.replace)
}

func (s *Shaper) attach(p *datapath.Program) error {
	return errors.Join(s.device.Attach(tc.Egress, p.Egress), s.device.Attach(tc.Ingress, p.Ingress))
}

// enforce brings the kernel to the rules, the limits and the limiters. A class
// is made before any packet is sent to it, and retired after the last.
func (s *Shaper) enforce(now time.Time) (err error) {
	s.Datapath.Unsteer(s.limiters.Expire(now, func(id lane.ID) bool { return s.ceiling(id) > 0 && !s.lists.OnlyCounts }))
	if s.treeFor != s.rules {
		err = s.rebuild(now)
	} else {
		err = s.changeLimits(now)
	}
	if err == nil {
		s.applied = s.limits
		err = s.putLimiters(now)
	}
	if err != nil {
		s.treeFor = nil
		s.distrust()
	}
	return err
}

func (s *Shaper) rebuild(now time.Time) error {
	classes, wanted := htb.Static(s.config), map[string]bool{}
	var lanes []lane.ID
	for _, service := range s.lists.Services {
		for _, id := range lane.Of(service) {
			if lanes = append(lanes, id); id.Direction == policy.TX {
				classes = append(classes, htb.Lane(s.leaves[service], id, s.limits[id])...)
			}
		}
	}
	if s.lists.OnlyCounts {
		classes = nil
	}
	for _, c := range classes {
		if err := s.device.Put(now, c); err != nil {
			return err
		}
		wanted[c.Name] = true
	}

	old := s.program
	if s.programFor != s.rules {
		program, err := s.load(classes)
		if err != nil {
			return err
		}
		s.program, s.programFor = program, s.rules
	}
	isNew := s.program != old
	if isNew {
		if old != nil {
			s.levels = old.Levels()
		}
		old.Close() // the kernel keeps it while it is attached
		s.gauges.forgetCounts()
	}
	for _, id := range lanes {
		s.tell(id)
	}
	if s.Datapath.Renew(s.grantTimeout()); isNew && !s.lists.OnlyCounts {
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
	for _, limits := range []map[lane.ID]units.Rate{s.applied, s.limits} {
		for id := range limits {
			if s.leaves[id.Service] == nil || s.applied[id] == s.limits[id] {
				continue
			}
			if id.Direction == policy.RX {
				s.tell(id)
				continue
			}
			for _, c := range htb.Lane(s.leaves[id.Service], id, s.limits[id]) {
				if err := s.device.Put(now, c); err != nil {
					return err
				}
			}
			if s.tell(id); s.limits[id] == 0 {
				s.device.Retire(htb.LapsedClass(id))
			}
		}
	}
	return nil
}

// tell gives the program a lane's classes, or its meter.
func (s *Shaper) tell(id lane.ID) {
	s.program.Record(id, s.limits[id])
	rest := htb.DestinationClass(id, "")
	switch {
	case id.Direction == policy.RX:
		s.program.SetMeter(id, machine.MeterFor(s.config.GetTuning(), s.leaves[id.Service], s.capacity(id), s.RoundTrip))
	case s.ceiling(id) == 0:
		s.program.SetLane(id, 0, 0)
	case s.limits[id] == 0:
		s.program.SetLane(id, s.device.Handle(rest), s.device.Handle(rest))
	default:
		s.program.SetLane(id, s.device.Handle(rest), s.device.Handle(htb.LapsedClass(id)))
	}
}
