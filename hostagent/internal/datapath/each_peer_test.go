package datapath

import (
	"encoding/binary"
	"net/netip"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// newPeerRig has the services web/a for port 2, web/b for port 3, and default. Their lanes let all pass.
// The one queue of the first limit has the minor number 100, that of the next 101, and so on.
func newPeerRig(t *testing.T, limits ...PeerLimit) queueRig {
	d := open(t)
	rules := []Rule{toPort(2, "web/a"), toPort(3, "web/b"), {Service: "default"}}
	p, err := d.Load(Config{
		Services: []string{"default", "web/a", "web/b"}, Rules: rules, PeerRules: rules,
		Site: site, HTB: htbHandle, Budgets: 8, LeastWeight: 1, PeerLimits: limits,
	}, 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.Close)
	for i, l := range limits {
		p.SetPeerQueues(l.Direction, l.Service, []uint32{firstPool + uint32(i)})
	}
	return queueRig{t, d, p}
}

const firstPool = 100

// eachPeerMay returns a limit that lets some frames pass, and has one queue, in which one flow has room for three.
func eachPeerMay(service string, direction policy.Direction, frames units.Size) PeerLimit {
	return PeerLimit{
		Service: service, Direction: direction, Rate: slowRate,
		Depth: frames*fullFrame + 100, MostDebt: units.MB, Pool: 1, QueueLimit: 6 * fullFrame,
	}
}

func toPeer(address string, port uint16) []byte {
	source := "10.0.0.1"
	if netip.MustParseAddr(address).Is6() {
		source = "fd00::1"
	}
	// The socket of a test is not connected, and what it sent over UDP would be cloned to the loopback device.
	return full(frame(source, address, 6, 1, port, 0, 0, 0, 0, 5<<4))
}

// resume has frames come out of the detour, and returns what a program then makes of them.
func (r queueRig) resume(program *ebpf.Program, waiting []outcome) (outcomes []outcome) {
	for _, o := range waiting {
		if o.verdict == redirected {
			out := run(r, r.Return, o.frame, o.skb)
			outcomes = append(outcomes, run(r, program, out.frame, out.skb))
		}
	}
	return outcomes
}

func TestAPeerPassesThenWaitsAndOthersDoNot(t *testing.T) {
	for heavy, light := range map[string]string{"192.0.2.1": "192.0.2.2", "2001:db8::1": "2001:db8::2"} {
		r := newPeerRig(t, eachPeerMay("web", policy.TX, 2))
		flood := r.send(toPeer(heavy, 2), 8)
		r.expect("a flood", flood, passed, 2, firstPool, 3, dropped, 3)
		r.expect("another peer", r.send(toPeer(light, 2), 2), passed, 2)
		r.expect("the same peer, outside the service", r.send(toPeer(heavy, 9), 8), passed, 8)
		r.expect("the same peer, in another child", r.send(toPeer(heavy, 3), 1), firstPool, 1)
		r.expect("what has waited", r.resume(r.Egress, flood), passed, 3)

		totals, _ := r.Totals()
		if c := r.Counts(1)[policy.TX][0]; c != (LaneCounts{Delivered: 7 * fullFrame}) || totals.Sent != 15*fullFrame {
			t.Errorf("its lane counted %+v, and the interface %+v", c, totals)
		}
	}
}

func TestWhatHasWaitedForItsPeerMeetsItsOwnLane(t *testing.T) {
	r := newPeerRig(t, eachPeerMay("web", policy.TX, 1))
	r.limit(lane.ID{Service: "web/b"}, "", 1)
	sent := r.send(toPeer("192.0.2.1", 3), 1)
	sent = append(sent, run(t, r.Egress, toPeer("192.0.2.1", 3), skb{priorityWord: 5}))
	r.expect("at the peer's limit", sent, passed, 1, firstPool, 1)

	// Its service stays, although no rule would now find it.
	sent[1].frame = toPeer("192.0.2.1", 9)
	atLane := r.resume(r.Egress, sent)
	r.expect("at the lane's", atLane, sparse, 1)
	if out := r.resume(r.Egress, atLane)[0]; out.verdict != passed || out.skb[priorityWord] != 5 {
		t.Errorf("it went on as %d, with the priority %d", out.verdict, out.skb[priorityWord])
	}
}

func TestAPeerKeepsToTheLimitsOfAChildAndOfItsParent(t *testing.T) {
	const outer, inner = firstPool, firstPool + 1
	r := newPeerRig(t, eachPeerMay("web", policy.TX, 3), eachPeerMay("web/a", policy.TX, 1))
	r.expect("in the other child", r.send(toPeer("192.0.2.1", 3), 1), passed, 1)
	sent := r.send(toPeer("192.0.2.1", 2), 4)
	r.expect("at the child's limit", sent, passed, 1, inner, 3)
	sent = r.resume(r.Egress, sent)
	r.expect("at the parent's", sent, passed, 1, outer, 2)
	r.expect("after both", r.resume(r.Egress, sent), passed, 2)
}

func TestWhatArrivesBeyondAPeersLimitIsNotTheLanes(t *testing.T) {
	r := newPeerRig(t, eachPeerMay("default", policy.RX, 2))
	var flood []outcome
	for range 9 {
		flood = append(flood, run(t, r.Ingress, full(frame("192.0.2.1", "10.0.0.1", 17, 7, 7)), skb{}))
	}
	r.expect("a flood", flood, passed, 2, firstPool, 3, dropped, 4)
	r.expect("what has waited", r.resume(r.Ingress, flood), passed, 3)
	r.expect("the other direction", r.send(toPeer("192.0.2.1", 7), 9), passed, 9)

	totals, _ := r.Totals()
	unlisted, _ := r.Unlisted(0)
	want := LaneCounts{Delivered: 5 * fullFrame, PeerExcess: 4 * fullFrame}
	if c := r.Counts(0)[policy.RX][0]; c != want || totals.Received != 9*fullFrame || unlisted != 9*fullFrame {
		t.Errorf("its lane counted %+v with %d unlisted, and the interface %+v", c, unlisted, totals)
	}
}

func TestAPeerThatFindsNoQueueIsStillHeld(t *testing.T) {
	r := newPeerRig(t, eachPeerMay("web", policy.TX, 2))
	first := r.send(toPeer("192.0.2.1", 2), 3)
	r.expect("while the queue is in use", r.send(toPeer("192.0.2.2", 2), 6), passed, 3, dropped, 3)
	r.resume(r.Egress, first)
	r.expect("until its holder is paid up", r.send(toPeer("192.0.2.2", 2), 1), dropped, 1)
}

func TestAQueueIsLentAgainOnceItsHolderIsPaidUp(t *testing.T) {
	limit := eachPeerMay("web", policy.TX, 0)
	limit.Rate = 100 * units.Kbit // a frame takes 121 ms
	r := newPeerRig(t, limit)
	for _, peer := range []string{"192.0.2.1", "192.0.2.2"} {
		var sent []outcome
		for len(sent) == 0 || len(sent) < 20 && sent[len(sent)-1].verdict == passed { // a stall pays for a frame
			sent = append(sent, r.send(toPeer(peer, 2), 1)...)
		}
		r.expect(peer, sent[len(sent)-1:], firstPool, 1)
		r.resume(r.Egress, sent)
		time.Sleep(300 * time.Millisecond)
	}
}

func TestAScanNeitherFreesHeavyPeersNorHoldsBackLightOnes(t *testing.T) {
	const heavyPeers, scanned = 100, 3 * 4 * peerSets // three times the table's size
	limit := eachPeerMay("default", policy.RX, 0)
	limit.Depth = 100 * units.KB // 800 s, so no debt is paid during the test
	limit.Pool = 0
	r := newPeerRig(t, limit)
	small := frame("192.0.2.1", "10.0.0.1", 17, 7, 7)
	large := append(frame("192.0.2.1", "10.0.0.1", 17, 7, 7), make([]byte, 3400)...)
	passes := func(source uint32, frame []byte, times uint32) bool {
		const sourceOffset = 26
		binary.BigEndian.PutUint32(frame[sourceOffset:], 11<<24+source)
		verdict, err := r.Ingress.Run(&ebpf.RunOptions{Data: frame, Repeat: times})
		if err != nil {
			t.Fatal(err)
		}
		return int32(verdict) == passed
	}
	for peer := range uint32(heavyPeers) {
		if passes(peer, large, 40) {
			t.Fatalf("heavy peer %d is not held", peer)
		}
	}
	for peer := range uint32(scanned) {
		if !passes(heavyPeers+peer, small, 1) {
			t.Fatalf("light peer %d is held", peer)
		}
	}
	for peer := range uint32(heavyPeers) {
		if passes(peer, large, 2) {
			t.Fatalf("heavy peer %d has been freed", peer)
		}
	}
}
