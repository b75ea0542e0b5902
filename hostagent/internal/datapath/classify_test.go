package datapath

import (
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/parley-sdn/parley/hostagent/internal/feedback"
	"github.com/parley-sdn/parley/internal/loop/packet"
	"github.com/parley-sdn/parley/internal/loop/workload"
	"github.com/parley-sdn/parley/internal/testkit/packettest"
	"github.com/parley-sdn/parley/internal/testkit/seeded"
	"github.com/parley-sdn/parley/policy"
)

// charged returns the service that a frame is counted for, and its bytes there.
func charged(t fataler, p *Program, direction policy.Direction, frame []byte, context skb) (service string, bytes uint64) {
	counted := func(index int) uint64 {
		lanes := p.Counts(index)[direction]
		return lanes[0].Delivered + lanes[1].Delivered
	}
	before := map[string]uint64{}
	for name, index := range p.index {
		before[name] = counted(index)
	}
	program := p.Egress
	if direction == policy.RX {
		program = p.Ingress
	}
	run(t, program, frame, context)
	for name, index := range p.index {
		if counted(index) != before[name] {
			return name, counted(index) - before[name]
		}
	}
	return "", 0
}

// wrap puts a payload in an IPv4 frame from 10.0.0.2 to 10.0.0.1, which for UDP goes to a port.
func wrap(protocol uint8, port uint16, payload ...[]byte) []byte {
	const ipEnd, udpEnd = 34, 42
	outer := frame("10.0.0.2", "10.0.0.1", protocol, 50000, port)[:udpEnd]
	if protocol != unix.IPPROTO_UDP {
		outer = outer[:ipEnd]
	}
	return append(outer, slices.Concat(payload...)...)
}

var vxlanHeader = []byte{8, 0, 0, 0, 0, 0, 7, 0}

func openWithTunnels(t *testing.T) *Datapath {
	d, here := open(t), netip.MustParseAddr("10.0.0.1")
	err := d.SetTunnels(map[TunnelEnd]TunnelKind{
		{here, unix.IPPROTO_UDP, 4789}: VXLAN, {here, unix.IPPROTO_UDP, 6081}: Geneve,
		{here, unix.IPPROTO_IPIP, 0}: IPInIP, {here, unix.IPPROTO_IPV6, 0}: IPInIP, {here, unix.IPPROTO_GRE, 0}: GRE,
	})
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func TestAPacketInsideATunnelIsClassifiedAsItWouldBeOutside(t *testing.T) {
	d := openWithTunnels(t)
	seeded.Check(t, 3, func(t *rapid.T) {
		p := packettest.Load(t, packettest.Services(t, 3))
		rules := p.OnHost(p.Topology.Host("a")).Rules
		var list []Rule
		for _, r := range rules {
			list = append(list, Rule{r.Match, r.Service.Path})
		}
		program := load(t, d, nil, list...)
		defer program.Close()
		for _, sent := range rapid.SliceOfN(packettest.Packets, 50, 50).Draw(t, "packets") {
			inner := packettest.Packet(packet.Packet(sent).Reversed()).Frames(packettest.Dress{})[0]
			etherType, ip, ipInIP := inner[12:14], inner[14:], uint8(unix.IPPROTO_IPIP)
			if sent.Source.Is6() {
				ipInIP = unix.IPPROTO_IPV6
			}
			for kind, outer := range map[string][]byte{
				"VXLAN":                  wrap(unix.IPPROTO_UDP, 4789, vxlanHeader, inner),
				"Geneve with an option":  wrap(unix.IPPROTO_UDP, 6081, []byte{2, 0, 0x65, 0x58, 0, 0, 7, 0}, make([]byte, 8), inner),
				"IP in IP":               wrap(ipInIP, 0, ip),
				"GRE":                    wrap(unix.IPPROTO_GRE, 0, []byte{0, 0}, etherType, ip),
				"GRE with all its words": wrap(unix.IPPROTO_GRE, 0, []byte{0xb0, 0, 0x65, 0x58}, make([]byte, 12), inner),
			} {
				if got, bytes := charged(t, program, policy.RX, outer, skb{}); got != sent.Service(rules).Path || bytes != uint64(len(outer)) {
					t.Fatalf("in %s, the reply to %+v is %d bytes of %s", kind, sent, bytes, got)
				}
			}
		}
	})
}

func TestWhichRuleTakesATunnel(t *testing.T) {
	local := func(first, last uint16) policy.Match {
		return policy.Match{LocalPort: policy.PortRange{First: first, Last: last}}
	}
	protocol := func(p uint8) policy.Match { return policy.Match{Protocol: policy.Code{Value: p, IsSet: true}} }
	program := load(t, openWithTunnels(t), nil,
		Rule{policy.Match{Outside: true}, "outside"}, Rule{policy.Match{PeerPort: policy.PortRange{First: 50000, Last: 50000}}, "source port"},
		Rule{local(4000, 5000), "wide range"}, Rule{protocol(unix.IPPROTO_UDP), "udp"}, Rule{local(80, 80), "web"},
		Rule{local(6081, 6082), "geneve"}, Rule{protocol(unix.IPPROTO_GRE), "gre"}, Rule{Service: "default"})
	defer program.Close()

	inner := frame("192.168.60.2", "192.168.60.1", unix.IPPROTO_TCP, 1, 80, 0, 0, 0, 0, 8<<4)
	toGuest := wrap(unix.IPPROTO_UDP, 4789, vxlanHeader, inner)
	toGuest[33] = 9 // the last byte of its destination
	for _, c := range []struct {
		what, service string
		frame         []byte
	}{
		{"VXLAN", "web", wrap(unix.IPPROTO_UDP, 4789, vxlanHeader, inner)},
		{"Geneve", "geneve", wrap(unix.IPPROTO_UDP, 6081, []byte{0, 0, 0x65, 0x58, 0, 0, 7, 0}, inner)},
		{"GRE", "gre", wrap(unix.IPPROTO_GRE, 0, []byte{0, 0, 8, 0}, inner[14:])},
		{"VXLAN to a port with no tunnel", "source port", wrap(unix.IPPROTO_UDP, 8472, vxlanHeader, inner)},
		{"VXLAN to another address", "source port", toGuest},
		{"VXLAN that is cut short", "source port", wrap(unix.IPPROTO_UDP, 4789, vxlanHeader, inner[:20])},
		{"the inner packet alone", "outside", inner},
	} {
		if got, _ := charged(t, program, policy.RX, c.frame, skb{}); got != c.service {
			t.Errorf("%s belongs to %q, want %q", c.what, got, c.service)
		}
	}

	const payload = 2500
	outer := wrap(unix.IPPROTO_UDP, 4789, vxlanHeader, inner)
	if _, got := charged(t, program, policy.RX, append(outer, make([]byte, payload)...), skb{gsoSizeWord: 1000}); got != uint64(payload+3*len(outer)) {
		t.Errorf("a GRO packet of three frames in a tunnel counts as %d bytes, want %d", got, payload+3*len(outer))
	}
}

func owned(service string, conditions ...workload.Condition) (r Rule) {
	for _, c := range conditions {
		r.Workload, _ = r.Workload.And(workload.Of(c))
	}
	r.Service = service
	return r
}

// The kernel gives each frame of a test a socket of root's.
func TestRulesFollowTheUsersAndAnswersFollowTheirFlow(t *testing.T) {
	d := open(t)
	backup, marked := workload.Condition{Kind: workload.User, Value: "backup"}, workload.Condition{Kind: workload.Mark, Value: "0x10"}
	program := load(t, d, nil, owned("both", backup, marked), owned("backup", backup), owned("marked", marked), Rule{Service: "default"})
	defer program.Close()
	for i, c := range []struct {
		uids    map[string]uint32
		mark    uint32
		service string
	}{
		{nil, 0, "default"}, {nil, 0x10, "marked"}, {nil, 0x11, "default"},
		{map[string]uint32{"backup": 0}, 0, "backup"}, {map[string]uint32{"backup": 0}, 0x10, "both"}, {map[string]uint32{"backup": 34}, 0, "default"},
	} {
		if err := d.Owners.SetUsers(c.uids); err != nil {
			t.Fatal(err)
		}
		sent := packet.Packet{Source: netip.MustParseAddr("10.0.0.1"), Destination: netip.MustParseAddr("10.0.0.2"), Protocol: unix.IPPROTO_UDP, SourcePort: uint16(1 + i), DestinationPort: 9}
		out, _ := charged(t, program, policy.TX, packettest.Packet(sent).Frames(packettest.Dress{})[0], skb{markWord: c.mark})
		back, _ := charged(t, program, policy.RX, packettest.Packet(sent.Reversed()).Frames(packettest.Dress{})[0], skb{})
		if id, _ := program.SentService(sent); out != c.service || back != c.service || id != feedback.IDOf(c.service) {
			t.Errorf("%+v: the packet belongs to %s, and its answer to %s; feedback finds its service: %v", c, out, back, id == feedback.IDOf(c.service))
		}
	}
}
