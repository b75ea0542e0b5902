package switchagent

import (
	"bytes"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/parley-sdn/parley/internal/loop/orders"
	"github.com/parley-sdn/parley/internal/loop/route"
	"github.com/parley-sdn/parley/switchagent/internal/openflow"
)

// Open vSwitch is "in-band" by default. It then has hidden flows, above all others, that flood the ARP requests of its
// controller's address. Where links form a loop and no spanning tree runs, one such request circles for ever.
//
// OpenFlow can neither see nor remove those flows. So a session passes two frames through the switch's
// tables, under a flow that returns them: an ARP request from the controller's address, and another. If only the other comes back, a hidden flow took the first.

const (
	// inBandEvery is the time between two checks. While the warning stands it is inBandRecheck, so that the remedy shows soon.
	inBandEvery   = time.Minute
	inBandRecheck = 5 * time.Second
	// inBandWait is how long the frames may take to come back.
	inBandWait = time.Second

	shortestFrame = 60
)

var inBandSource = [6]byte{0x02, 'p', 'a', 'r', 'l', 2}

type inBandCheck struct {
	sentAt    time.Time
	isWaiting bool
	isInBand  bool
}

func (c inBandCheck) warnings() []string {
	if !c.isInBand {
		return nil
	}
	return []string{"it is in-band, so an ARP request from the controller's host would circle through the links for ever; " +
		"on Open vSwitch, run: ovs-vsctl set bridge BRIDGE other-config:disable-in-band=true"}
}

// inBandEcho notes which of the two frames have come back.
type inBandEcho struct{ arp, other atomic.Bool }

func (e *inBandEcho) addPacketIn(m openflow.Message) {
	_, frame, _ := openflow.ParsePacketIn(m.Body) // a malformed message has no frame
	const headerSize = 14
	switch {
	case bytes.HasPrefix(frame, frameToItself(inBandSource, openflow.EthARP, nil, headerSize)):
		e.arp.Store(true)
	case bytes.HasPrefix(frame, frameToItself(inBandSource, ethExperimental, nil, headerSize)):
		e.other.Store(true)
	}
}

// checkInBand takes the next step of the check, if one is due.
func (s *session) checkInBand(plan *orders.Plan) error {
	c := &s.inBand
	age := time.Since(c.sentAt)
	if c.isWaiting && age >= inBandWait {
		c.isWaiting = false
		c.isInBand = s.inBandEcho.other.Load() && !s.inBandEcho.arp.Load()
	}
	if age < inBandRecheck || age < inBandEvery && !c.isInBand {
		return nil
	}
	*c = inBandCheck{sentAt: time.Now(), isInBand: c.isInBand}
	mayLoop := plan.Routes != nil && s.localAddress.Is4() && !s.localAddress.IsLoopback() && route.HasLoop(plan.Policy.Topology)
	if !mayLoop {
		c.isInBand = false
		return nil
	}
	err := s.sendInBandFrames()
	if isRefusal(err) { // the last finding stands
		return nil
	}
	c.isWaiting = true
	return err
}

func (s *session) sendInBandFrames() error {
	s.inBandEcho.arp.Store(false)
	s.inBandEcho.other.Store(false)
	key := openflow.FlowKey{Priority: probePriority, Match: openflow.Match{EthSource: inBandSource}}
	if err := s.Commit([]openflow.Message{catchFlow(key)}); err != nil {
		return err
	}
	sendErr := s.Commit([]openflow.Message{
		openflow.PacketOut(openflow.PortTable, frameToItself(inBandSource, openflow.EthARP, arpRequestFrom(s.localAddress), shortestFrame)),
		openflow.PacketOut(openflow.PortTable, frameToItself(inBandSource, ethExperimental, nil, shortestFrame)),
	})
	if err := s.Commit([]openflow.Message{openflow.DeleteFlow(key, probeCookie)}); err != nil {
		return err
	}
	return sendErr
}

// arpRequestFrom returns the start of an ARP request for IPv4 over Ethernet. Its target is left to the frame's padding.
func arpRequestFrom(address netip.Addr) []byte {
	typesSizesAndOperation := []byte{0, 1, 8, 0, 6, 4, 0, 1}
	return slices.Concat(typesSizesAndOperation, inBandSource[:], address.AsSlice())
}
