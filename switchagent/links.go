package switchagent

import (
	"fmt"
	"maps"
	"slices"

	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
	"github.com/parley-sdn/parley/switchagent/internal/pipeline"
	"github.com/parley-sdn/parley/topology"
)

const (
	// A probe is many frames, so that it stands out from what BFD and the like send even through a blocked port. They fit any MTU.
	probeFrames    = 12
	probeFrameSize = 500
	probeBytes     = probeFrames * probeFrameSize
	// missesToBlock is how many probes in a row a port must fail to send. One may be counted late.
	missesToBlock = 2

	ethExperimental = 0x88b5
)

// linkProbes finds the links that spanning tree blocks. Open vSwitch reports such a port as up, and
// sends nothing through it. So a quiet link is given a probe to send, and its port's counter shows whether that left.
type linkProbes struct {
	probed []uint32       // the ports that got a probe after the last reading
	misses map[uint32]int // by port
}

// update takes the bytes that each port has sent since the last call, and returns those of the links' ports that need a probe.
func (p *linkProbes) update(linkPorts []uint32, sent map[uint32]uint64) []uint32 {
	// A switch whose counters all stand still may just not have any.
	countersMove := slices.ContainsFunc(slices.Collect(maps.Values(sent)), func(bytes uint64) bool { return bytes > 0 })
	next := linkProbes{misses: map[uint32]int{}}
	for _, port := range linkPorts {
		bytes, isCounted := sent[port]
		if isCounted && countersMove && bytes < probeBytes && slices.Contains(p.probed, port) {
			next.misses[port] = p.misses[port] + 1
		}
		if carriesTraffic := bytes >= 2*probeBytes; !carriesTraffic {
			next.probed = append(next.probed, port)
		}
	}
	*p = next
	return p.probed
}

// blocked returns the ports that send nothing, sorted.
func (p *linkProbes) blocked() (ports []uint32) {
	for port, misses := range p.misses {
		if misses >= missesToBlock {
			ports = append(ports, port)
		}
	}
	slices.Sort(ports)
	return ports
}

// warnings tells of blocked ports where Parley forwards. It keeps its routes over them: if
// it were wrong about a port and took its routes away, no packet would ever show that.
func (p *linkProbes) warnings(plan *orders.Plan) []string {
	ports := p.blocked()
	if len(ports) == 0 || plan.Routes == nil {
		return nil
	}
	return []string{fmt.Sprintf("its ports %v are up and send nothing, as if spanning tree blocked them; turn that off, since forwarding: ecmp uses every link and has no loops", ports)}
}

// probeLinks notes the blocked ports in the reading, and sends the next probes.
func (s *session) probeLinks(plan *orders.Plan, sent map[uint32]uint64) error {
	if s.applied == nil {
		return nil
	}
	var linkPorts []uint32
	for _, l := range plan.Policy.Topology.Links {
		for _, end := range []topology.Port{l.From, l.To} {
			if end.Switch == plan.Switch && s.reading.Ports[end.Number] > 0 {
				linkPorts = append(linkPorts, end.Number)
			}
		}
	}
	frame := frameToItself(pipeline.LinkProbe, ethExperimental, nil, probeFrameSize)
	var probes []openflow.Message
	for _, port := range s.links.update(linkPorts, sent) {
		probes = append(probes, slices.Repeat([]openflow.Message{openflow.PacketOut(port, frame)}, probeFrames)...)
	}
	s.reading.Blocked = nil
	if plan.Routes == nil {
		s.reading.Blocked = s.links.blocked()
	}
	err := s.Commit(probes)
	if isRefusal(err) {
		s.links = linkProbes{}
		return nil
	}
	return err
}

// frameToItself returns a padded Ethernet frame whose destination is its source. No host takes it, and no learning switch passes it on.
func frameToItself(address [6]byte, ethType uint16, payload []byte, size int) []byte {
	frame := slices.Concat(address[:], address[:], []byte{byte(ethType >> 8), byte(ethType)}, payload)
	return append(frame, make([]byte, size-len(frame))...)
}
