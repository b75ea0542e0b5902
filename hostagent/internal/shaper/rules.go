package shaper

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/hostagent/internal/datapath"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/transport/control"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// rules is a Config, decoded and checked.
type rules struct {
	stated *agentpb.Config // as the controller sent it
	config *agentpb.Config // the same, within what the interface can carry now
	leaves map[string]*agentpb.Service
	own    []netip.Prefix
	lists  datapath.Config // but for what depends on the kernel's classes
}

// Configure takes a policy, for the next Grant or Tick to enforce.
func (s *Shaper) Configure(config *agentpb.Config) error {
	if s.rules != nil && proto.Equal(config, s.stated) {
		return nil
	}
	r, err := decode(config, s.linkShare)
	if err != nil {
		return fmt.Errorf("the controller sent a bad policy: %w", err)
	}
	s.use(r)
	maps.DeleteFunc(s.Totals, func(id lane.ID, _ units.Size) bool { return r.leaves[id.Service] == nil })
	s.limiters.Timeout = time.Duration(config.GetTuning().GetFeedbackTimeoutNs())
	return nil
}

// StatedRate returns the host's rate in the topology. It comes after Configure.
func (s *Shaper) StatedRate() units.Rate {
	// An older controller sends just the capacity.
	return units.Rate(cmp.Or(s.stated.GetRateBps(), s.stated.GetCapacityBps()))
}

// SetLinkShare tells what part of its stated rate the interface can carry, for the
// next Grant or Tick to enforce. It comes after Configure.
func (s *Shaper) SetLinkShare(share float64) {
	if share != s.linkShare {
		s.linkShare = share
		r, _ := decode(s.stated, share) // it has been checked
		s.use(r)
	}
}

func (s *Shaper) use(r *rules) {
	s.rules = r
	s.loop.Configure(r.config)
}

// shrink returns a Config with a part of its capacity. Guarantees that no longer fit shrink as they are shared out.
func shrink(stated *agentpb.Config, share float64) *agentpb.Config {
	if share == 1 {
		return stated
	}
	config := proto.CloneOf(stated)
	config.CapacityBps = int64(units.Rate(stated.GetCapacityBps()).Scale(share))
	for _, service := range config.GetServices() {
		for _, side := range []*agentpb.Share{service.GetTx(), service.GetRx()} {
			if side != nil {
				side.CeilingBps = min(side.GetCeilingBps(), config.GetCapacityBps())
				side.CrossRackCeilingBps = min(side.GetCrossRackCeilingBps(), config.GetCapacityBps())
			}
		}
	}
	return config
}

func decode(stated *agentpb.Config, linkShare float64) (*rules, error) {
	config := shrink(stated, linkShare)
	r := &rules{stated: stated, config: config, leaves: map[string]*agentpb.Service{}}
	l, tuning := &r.lists, config.GetTuning()
	*l = datapath.Config{Control: control.Class, Alpha: tuning.GetAlpha(), LeastWeight: config.GetLeastWeight(), MarkECT: tuning.GetMarkEct(), OnlyCounts: config.GetObserveOnly()}
	for _, s := range config.GetServices() {
		if s.GetLeaf() {
			r.leaves[s.GetPath()], l.Services = s, append(l.Services, s.GetPath())
		}
	}
	var errs [5]error
	r.own, errs[0] = wire.ToPrefixes(config.GetHostPrefixes())
	l.Rack, errs[1] = wire.ToPrefixes(config.GetRackPrefixes())
	l.Site, errs[2] = wire.ToPrefixes(config.GetSitePrefixes())
	l.Rules, errs[3] = decodeRules(config.GetRules())
	l.PeerRules = l.Rules
	if len(config.GetPeerRules()) > 0 {
		l.PeerRules, errs[4] = decodeRules(config.GetPeerRules())
	}
	if slices.ContainsFunc(l.Rules, func(rule datapath.Rule) bool { return r.leaves[rule.Service] == nil }) {
		return nil, errors.New("a rule names no leaf service")
	}
	return r, errors.Join(errs[:]...)
}

func decodeRules(encoded []*agentpb.Rule) (list []datapath.Rule, err error) {
	for _, r := range encoded {
		match, err := wire.ToMatch(r)
		if err != nil {
			return nil, err
		}
		list = append(list, datapath.Rule{Match: match, Service: r.GetService()})
	}
	if len(list) == 0 || list[len(list)-1].Match != (policy.Match{}) {
		return nil, errors.New("no rule takes the rest of the traffic")
	}
	return list, nil
}
