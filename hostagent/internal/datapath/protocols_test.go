package datapath

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/testkit/packettest"
	"github.com/parley-sdn/parley/internal/transport/control"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/policy"
)

// closed returns a Program with the most rules that a policy may have, whose default service may send and receive nothing.
func closed(t *testing.T) *Program {
	program := load(t, open(t), nil, append(slices.Repeat([]Rule{toPort(9, "open")}, policy.MaxRules-1), Rule{Service: "default"})...)
	t.Cleanup(program.Close)
	program.SetLane(sending, Lane{IsClosed: true})
	program.SetLane(receiving, Lane{IsClosed: true})
	return program
}

func TestWhatPassesAServiceThatIsClosed(t *testing.T) {
	program := closed(t)
	ip := func(protocol uint8, first, second uint16, payload ...byte) []byte {
		return frame("fd00::1", "fd00::2", protocol, first, second, payload...)
	}
	fromGuest := skb{ingressIfindexWord: 1}
	for name, tc := range map[string]struct {
		frame []byte
		skb   skb
		want  int32
	}{
		"ARP":                   {ether(0x0806), skb{}, passed},
		"a guest's ARP":         {ether(0x0806), fromGuest, passed},
		"neighbor solicitation": {ip(58, 135<<8, 0), skb{}, passed},
		"ping":                  {ip(58, 128<<8, 9), skb{}, dropped},
		"LLDP":                  {ether(0x88cc), skb{}, passed},
		"LACP":                  {ether(0x8809), skb{}, passed},
		"a guest's LACP":        {ether(0x8809), fromGuest, dropped},
		"another frame":         {ether(0x88b5), skb{}, dropped},
		"a guest's BFD":         {ip(17, 49152, 3784), fromGuest, dropped},
		"the agent's own":       {ip(6, 1, 2), skb{priorityWord: control.Priority}, passed},
		"a tenant's feedback":   {ip(17, 9, wire.FeedbackPort, []byte("PRL1")...), skb{}, dropped},
	} {
		if got := run(t, program.Egress, tc.frame, tc.skb).verdict; got != tc.want {
			t.Errorf("%s: verdict %d, want %d", name, got, tc.want)
		}
	}
	for name, tc := range map[string]struct {
		frame []byte
		want  int32
	}{
		"BFD": {ip(17, 49152, 3784), passed}, "a large packet to its port": {full(ip(17, 49152, 3784)), dropped},
		"BGP": {ip(6, 179, 40000), passed}, "OSPF": {ip(89, 0, 0), passed}, "VRRP": {ip(112, 0, 0), passed}, "other TCP": {ip(6, 1, 2), dropped},
	} {
		if got := run(t, program.Ingress, tc.frame, skb{}).verdict; got != tc.want {
			t.Errorf("%s arrives: verdict %d, want %d", name, got, tc.want)
		}
	}
}

func TestAFloodThatPosesAsBGPGainsLittleAndStarvesNoSession(t *testing.T) {
	program := closed(t)
	passes := func(port uint16) bool {
		return run(t, program.Ingress, full(frame("10.0.0.1", "10.0.0.2", 6, port, 179)), skb{}).verdict == passed
	}
	count := func(port func(i uint16) uint16) (n int) {
		for i := range uint16(200) {
			if passes(port(i)) {
				n++
			}
		}
		return n
	}
	if n := count(func(uint16) uint16 { return 1 }); n > 2 || !passes(2) {
		t.Errorf("one flow got %d frames through, or shut out another", n)
	}
	if n := count(func(i uint16) uint16 { return 100 + i }); n > 50 {
		t.Errorf("a flood from many ports got %d frames through", n)
	}
}

func isECT(t *testing.T, program *Program, frame []byte) bool {
	t.Helper()
	out := run(t, program.Egress, frame, skb{}).frame
	if isIPv4 := out[14]>>4 == 4; !isIPv4 {
		return out[15]>>4&3 == 2
	}
	if packettest.Checksum(out[14:34]) != 0xffff {
		t.Errorf("the checksum of %x is wrong", out)
	}
	return out[15]&3 == 2
}

func TestWhatIsMarkedECT(t *testing.T) {
	d := open(t)
	program := load(t, d, nil, Rule{Service: "default"})
	defer program.Close()
	for _, family := range [][4]string{{"10.0.0.1", "10.0.0.2", "10.0.0.3", "192.0.2.1"}, {"fd00::1", "fd00::2", "fd00::3", "2001:db8::1"}} {
		here, there, agentless, outside := family[0], family[1], family[2], family[3]
		d.NotePeer(netip.MustParseAddr(there), false)
		fragments := packettest.Packet{Source: netip.MustParseAddr(here), Destination: netip.MustParseAddr(there), Protocol: 17}.Frames(packettest.Dress{Fragmented: true})
		const last = 1<<32 - 12 // the sequence numbers wrap
		for _, tc := range []struct {
			name  string
			frame []byte
			want  bool
		}{
			{"a SYN", segment(here, there, last-12, 5, synFlag), false},
			{"TCP data", segment(here, there, last, 5, ackFlag), true},
			{"more of it", segment(here, there, 0, 5, ackFlag), true},
			{"a retransmission", segment(here, there, last, 5, ackFlag), false},
			{"another", segment(here, there, 0, 5, ackFlag), false},
			{"an ACK", segment(here, there, 12, 8, ackFlag), false},
			{"new data after those", segment(here, there, 12, 5, ackFlag), true},
			{"UDP", frame(here, there, 17, 1, 2), true},
			{"a fragment", fragments[0], false},
			{"VXLAN", frame(here, there, 17, 1, 4789), false},
			{"GRE", frame(here, there, 47, 0, 0), false},
			{"UDP to a host with no agent", frame(here, agentless, 17, 1, 2), false},
			{"UDP to another site", frame(here, outside, 17, 1, 2), false},
		} {
			if got := isECT(t, program, tc.frame); got != tc.want {
				t.Errorf("%s from %s is marked: %v", tc.name, here, got)
			}
		}
	}
}

func TestWhatIsBeyondAnAllowanceBelongsToItsService(t *testing.T) {
	d := open(t)
	program := load(t, d, nil, Rule{policy.Match{Address: netip.MustParsePrefix("fd00::/64")}, "guest"}, Rule{Service: "default"})
	defer program.Close()
	for _, direction := range []policy.Direction{policy.TX, policy.RX} {
		program.SetLane(lane.ID{Service: "guest", Direction: direction}, Lane{IsClosed: true})
	}
	passes := func(p *ebpf.Program, frame []byte, context skb) (n int) {
		for range 2000 {
			if run(t, p, frame, context).verdict == passed {
				n++
			}
		}
		return n
	}
	solicitation := full(frame("fd00::1", "fd00::2", 58, 135<<8, 0))
	if n := passes(program.Egress, solicitation, skb{ingressIfindexWord: 1}); n > 100 || run(t, program.Egress, solicitation, skb{}).verdict != passed {
		t.Errorf("%d frames that pose as neighbor discovery got through, or they shut out the host's own", n)
	}
	if n := passes(program.Egress, full(frame("fd00::1", "fd00::2", 17, 1, 2)), skb{priorityWord: control.Priority}); n > 1500 {
		t.Errorf("%d frames with Parley's priority got through", n)
	}
	d.Renew(-time.Second)
	if n := passes(program.Ingress, frame("fd00::1", "fd00::2", 17, 1, wire.FeedbackPort, []byte("PRL1")...), skb{}); n > 0 {
		t.Errorf("with no agent, %d frames that pose as feedback got through", n)
	}
}
