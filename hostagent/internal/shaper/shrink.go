package shaper

import (
	"cmp"

	"google.golang.org/protobuf/proto"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// LinkShare is the part of its stated rate that the interface can carry, by direction.
type LinkShare [2]float64

var wholeLink = LinkShare{1, 1}

// StatedRates returns the host's rates in the topology. It comes after Configure.
func (s *Shaper) StatedRates() units.Duplex {
	stated := s.newest().stated
	lower := cmp.Or(stated.GetRateBps(), stated.GetCapacityBps()) // an older controller sends just the capacity
	return wire.ToDuplex(lower, stated.GetRates())
}

// SetLinkShare tells what the interface can carry, for Work to enforce. It comes after Configure.
func (s *Shaper) SetLinkShare(share LinkShare) {
	if share != s.linkShare {
		s.linkShare = share
		r, _ := decode(s.newest().stated, share) // it has been checked
		s.startChange(r)
	}
}

// shrink returns a Config with a part of its capacity, and with its percentages taken of that.
// Guarantees that no longer fit shrink as they are shared out. An each_peer limit stays, since a Config does not tell if it is a percentage.
func shrink(stated *agentpb.Config, link LinkShare) *agentpb.Config {
	if link == wholeLink {
		return stated
	}
	config, capacities := proto.CloneOf(stated), wire.Capacities(stated)
	for dir, part := range link {
		capacities[dir] = capacities[dir].Scale(part)
		for _, service := range config.GetServices() {
			if share := wire.ShareOf(service, policy.Direction(dir)); share != nil {
				shrinkShare(share, part, capacities[dir])
			}
		}
	}
	config.CapacityBps, config.Capacities = wire.FromDuplex(capacities)
	return config
}

// shrinkShare fits a share to a capacity, which is some part of the stated one.
func shrinkShare(s *agentpb.Share, part float64, capacity units.Rate) {
	scale := func(bps int64) int64 { return int64(units.Rate(bps).Scale(part)) }
	s.GuaranteeBps += scale(s.GetRelativeGuaranteeBps()) - s.GetRelativeGuaranteeBps()
	most := cmp.Or(scale(s.GetRelativeCeilingBps()), int64(capacity))
	s.CeilingBps = min(s.GetCeilingBps(), most)
	s.CrossRackCeilingBps = min(s.GetCrossRackCeilingBps(), most)
}
