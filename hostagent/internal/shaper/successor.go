package shaper

import (
	"encoding/json"
	"math"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/hostagent/internal/datapath"
	"github.com/parley-sdn/parley/hostagent/internal/htb"
	"github.com/parley-sdn/parley/internal/loop/hostloop"
	"github.com/parley-sdn/parley/internal/loop/lane"
)

// A note lets the next agent go on in the same classes, even with no controller.
type note struct {
	Config  []byte
	Handles map[string]uint32
}

func (s *Shaper) encodeNote(handleOf func(class string) uint32) ([]byte, error) {
	config, err := proto.Marshal(s.stated)
	if err != nil {
		return nil, err
	}
	n := note{Config: config, Handles: map[string]uint32{}}
	for _, c := range s.wantedClasses() {
		if !htb.IsLapsed(c.Name) { // these come and go, and their handles are reused
			n.Handles[c.Name] = handleOf(c.Name)
		}
	}
	return json.Marshal(n)
}

// largestNote returns the most that writeNote can need, before the classes have their handles.
func (s *Shaper) largestNote() (size int, err error) {
	encoded, err := s.encodeNote(func(string) uint32 { return math.MaxUint32 })
	return len(encoded), err
}

func (s *Shaper) writeNote(p *datapath.Program) error {
	encoded, err := s.encodeNote(s.device.Handle)
	if err != nil {
		return err
	}
	return p.SetNote(encoded)
}

// adopt goes on from an earlier agent. If its note cannot be read, its classes
// work until a controller speaks, and are then replaced.
func (s *Shaper) adopt(now time.Time, handover *datapath.HandoverState) {
	n, config := note{}, new(agentpb.Config)
	if json.Unmarshal(handover.Note, &n) != nil || proto.Unmarshal(n.Config, config) != nil || s.Configure(config) != nil || s.rules == nil {
		return
	}
	s.device.Adopt(n.Handles)
	if handover.Lease <= 0 {
		return
	}
	limits := hostloop.Rates{}
	for service := range s.leaves {
		for _, id := range lane.Of(service) {
			if limit := handover.Limit(id); limit != 0 {
				limits[id] = limit
			}
		}
	}
	s.loop.Resume(limits, now.Add(handover.Lease))
	s.levels = handover.Levels
}
