// Package shaper enforces a host's policy and grants on one interface, and measures its lanes.
package shaper

import (
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"time"

	"github.com/cilium/ebpf"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/hostagent/internal/classifier"
	"github.com/parley-sdn/parley/hostagent/internal/htb"
	"github.com/parley-sdn/parley/hostagent/internal/tc"
	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/internal/wire"
	"github.com/parley-sdn/parley/units"
)

// auditEvery is how soon a qdisc or filter that something removed is back.
const auditEvery = time.Second

// Shaper is not safe for concurrent use. Its lane.IDs have no Host.
type Shaper struct {
	device  *tc.Device
	replace bool

	config  *agentpb.Config
	classes []htb.Class
	audited time.Time

	program    *ebpf.Program
	programFor *agentpb.Config
	rules      classifier.Config // of program

	meter meter
}

// Open claims an interface. Classes that an earlier run left go on working until Set.
func Open(name string, replaceQdisc bool) (*Shaper, error) {
	device, err := tc.Open(name)
	if err != nil {
		return nil, err
	}
	if err := device.Claim(replaceQdisc); err != nil {
		device.Close()
		return nil, err
	}
	return &Shaper{device: device, replace: replaceQdisc}, nil
}

// Close leaves the interface shaped as it is.
func (s *Shaper) Close() {
	_ = s.program.Close()
	s.device.Close()
}

// Set enforces a policy and grants. If it fails, Sample tries again.
func (s *Shaper) Set(now time.Time, config *agentpb.Config, grants map[lane.ID]units.Rate) error {
	s.config, s.classes = config, htb.Tree(config, grants)
	_, err := s.sync(now)
	return err
}

// Sample repairs the interface if need be, and returns the usage of the active
// lanes and whether any jumped. Set must come first.
func (s *Shaper) Sample(now time.Time) (usage map[lane.ID]lane.Usage, jumped bool, err error) {
	counters, err := s.sync(now)
	if err != nil {
		return nil, false, err
	}
	usage, jumped = s.meter.sample(now, s.config, s.classes, counters)
	return usage, jumped, nil
}

// sync makes new classes before the classifier that uses them, and deletes old
// ones only after it has gone and they have drained.
func (s *Shaper) sync(now time.Time) (counters map[string]tc.Counters, err error) {
	audit := now.Sub(s.audited) >= auditEvery
	defer func() {
		if err != nil {
			s.audited = time.Time{}
		}
	}()
	if audit {
		if err := s.device.Claim(s.replace); err != nil {
			return nil, err
		}
		s.audited = now
	}
	if counters, err = s.device.Sync(now, s.classes); err != nil {
		if !audit { // the qdisc may be gone
			s.audited = time.Time{}
			return s.sync(now)
		}
		return nil, err
	}
	if s.programFor == s.config && !audit {
		return counters, s.device.Sweep()
	}
	if s.programFor != s.config {
		if err := s.compile(); err != nil {
			return nil, err
		}
	}
	return counters, s.device.Attach(tc.Egress, s.program)
}

func (s *Shaper) compile() error {
	rules := classifier.Config{Control: tc.ControlClass, Neighbor: s.device.Handle(htb.Neighbor)}
	for _, text := range s.config.GetRackPrefixes() {
		prefix, err := netip.ParsePrefix(text)
		if err != nil {
			return fmt.Errorf("the controller sent a bad rack prefix: %w", err)
		}
		rules.Rack = append(rules.Rack, prefix)
	}
	for _, r := range s.config.GetRules() {
		match, err := wire.ToMatch(r)
		if err != nil {
			return fmt.Errorf("the controller sent a bad rule: %w", err)
		}
		class := func(inRack bool) uint32 {
			return s.device.Handle(htb.LaneClass(lane.ID{Service: r.GetService(), InRack: inRack}))
		}
		rules.Rules = append(rules.Rules, classifier.Rule{Match: match, CrossRack: class(false), InRack: class(true)})
	}
	if len(rules.Rules) == 0 {
		return errors.New("the controller sent no rules")
	}
	if !reflect.DeepEqual(rules, s.rules) {
		program, err := classifier.Load(rules)
		if err != nil {
			return err
		}
		_ = s.program.Close()
		s.program, s.rules = program, rules
	}
	s.programFor = s.config
	return nil
}
