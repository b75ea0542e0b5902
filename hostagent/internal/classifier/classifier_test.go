package classifier

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
	"pgregory.net/rapid"

	"github.com/parley-sdn/parley/internal/labtest"
	"github.com/parley-sdn/parley/internal/packettest"
	"github.com/parley-sdn/parley/internal/seeded"
	"github.com/parley-sdn/parley/policy"
)

const (
	control, neighbor = 1001, 1002
	dropped           = 0
)

// classify runs a program in the kernel on one frame, and returns its class.
func classify(t interface{ Fatal(...any) }, program *ebpf.Program, frame []byte, priority uint32) uint32 {
	const priorityWord, actionShot = 8, 2
	var skb [48]uint32
	skb[priorityWord] = priority
	action, err := program.Run(&ebpf.RunOptions{Data: frame, Context: skb, ContextOut: &skb})
	if err != nil {
		t.Fatal(err)
	}
	if action == actionShot {
		return dropped
	}
	return skb[priorityWord]
}

func TestTheKernelClassifiesLikeThePlainMatcher(t *testing.T) {
	labtest.NeedRoot(t)
	seeded.Check(t, 40, func(t *rapid.T) {
		p := packettest.Load(t, packettest.Services(t, 3))
		rules := p.OnHost(p.Topology.Host("a")).Rules
		c := Config{Rack: p.Topology.Racks[0].Prefixes(), Control: control, Neighbor: neighbor}
		// Rules that match nothing push the real ones across the words of a row.
		c.Rules = slices.Repeat([]Rule{{Match: policy.Match{DSCP: policy.Code{Value: 1, IsSet: true}}}}, rapid.IntRange(0, 200).Draw(t, "padding"))
		for _, r := range rules {
			c.Rules = append(c.Rules, Rule{r.Match, uint32(2*r.Service.Index + 2), uint32(2*r.Service.Index + 3)})
		}
		program, err := Load(c)
		if err != nil {
			t.Fatal(err)
		}
		defer program.Close()
		for _, packet := range rapid.SliceOfN(packettest.Packets, 100, 100).Draw(t, "packets") {
			want := uint32(2*packet.Service(rules).Index + 2)
			if slices.ContainsFunc(c.Rack, func(p netip.Prefix) bool { return p.Contains(packet.Destination) }) {
				want++
			}
			dress := packettest.Dresses.Draw(t, "dress")
			for i, frame := range packet.Frames(dress) {
				if got := classify(t, program, frame, 6); got != want {
					t.Fatalf("frame %d of %+v with %+v is in class %d, want %d", i, packet, dress, got, want)
				}
			}
		}
	})
}

func TestFramesOutsideTheServices(t *testing.T) {
	labtest.NeedRoot(t)
	closed := Rule{Match: policy.Match{PeerPort: policy.PortRange{First: 9, Last: 9}}}
	// The most rules that a policy may have must pass the verifier.
	rules := append(slices.Repeat([]Rule{closed}, policy.MaxRules-1), Rule{CrossRack: 7})
	program, err := Load(Config{Rules: rules, Control: control, Neighbor: neighbor})
	if err != nil {
		t.Fatal(err)
	}
	defer program.Close()
	ether := func(kind uint16) []byte {
		return append(binary.BigEndian.AppendUint16(make([]byte, 12), kind), make([]byte, 46)...)
	}
	ip := func(protocol uint8, first, second uint16) []byte {
		a := netip.MustParseAddr("fd00::1")
		return packettest.Packet{Source: a, Destination: a, Protocol: protocol, SourcePort: first, DestinationPort: second}.Frames(packettest.Dress{})[0]
	}
	for name, tc := range map[string]struct {
		frame          []byte
		priority, want uint32
	}{
		"ARP":                   {ether(0x0806), 0, neighbor},
		"neighbor solicitation": {ip(58, 135<<8, 0), 0, neighbor},
		"ping":                  {ip(58, 128<<8, 9), 0, 7},
		"not IP":                {ether(0x88cc), 0, 7},
		"a max of 0":            {ip(17, 1, 9), 0, dropped},
		"the agent's own":       {ip(6, 1, 9), control, control},
		"a chosen class":        {ip(6, 1, 1), neighbor, 7},
	} {
		if got := classify(t, program, tc.frame, tc.priority); got != tc.want {
			t.Errorf("%s: class %d, want %d", name, got, tc.want)
		}
	}
}
