package shaper

import (
	"encoding/json"
	"reflect"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/hostagent/internal/datapath"
	"github.com/parley-sdn/parley/hostagent/internal/htb"
	"github.com/parley-sdn/parley/internal/lane"
	"github.com/parley-sdn/parley/units"
)

// A note lets the next agent go on in the same classes, even with no controller.
type note struct {
	Config  []byte
	Handles map[string]uint32
}

// load returns a program for the rules. It is the current one if just rates have changed.
func (s *Shaper) load(classes []htb.Class) (p *datapath.Program, err error) {
	n := note{Handles: map[string]uint32{}}
	for _, c := range classes {
		if !htb.IsLapsed(c.Name) { // these come and go, and their handles are reused
			n.Handles[c.Name] = s.device.Handle(c.Name)
		}
	}
	if n.Config, err = proto.Marshal(s.config); err != nil {
		return nil, err
	}
	encoded, err := json.Marshal(n)
	if err != nil {
		return nil, err
	}
	if s.program != nil && reflect.DeepEqual(s.lists, s.programFor.lists) && s.program.SetNote(encoded) == nil {
		return s.program, nil
	}
	config := s.lists
	config.Neighbor = s.device.Handle(htb.Neighbor)
	return s.Datapath.Load(config, encoded)
}

// adopt goes on from an earlier agent. If its note cannot be read, its classes
// work until a controller speaks, and are then replaced.
func (s *Shaper) adopt(now time.Time, legacy *datapath.Legacy) {
	n, config := note{}, new(agentpb.Config)
	if json.Unmarshal(legacy.Note, &n) != nil || proto.Unmarshal(n.Config, config) != nil || s.Configure(config) != nil || s.rules == nil {
		return
	}
	s.device.Adopt(n.Handles)
	if legacy.Lease <= 0 {
		return
	}
	s.levels, s.expiry = legacy.Levels, now.Add(legacy.Lease)
	s.limits, s.grants = map[lane.ID]units.Rate{}, map[lane.ID]units.Rate{}
	for service := range s.leaves {
		for _, id := range lane.Of(service) {
			if limit := legacy.Limit(id); limit != 0 {
				if s.limits[id] = limit; !id.InRack {
					s.grants[id] = limit
				}
			}
		}
	}
}
