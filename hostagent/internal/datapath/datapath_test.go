package datapath

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"pgregory.net/rapid"

	"github.com/parley-sdn/parley/hostagent/internal/feedback"
	"github.com/parley-sdn/parley/hostagent/internal/limiter"
	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/machine"
	"github.com/parley-sdn/parley/internal/loop/packet"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/internal/testkit/packettest"
	"github.com/parley-sdn/parley/internal/testkit/seeded"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

const (
	control, neighbor = 1001, 1002
	dropped           = 0
)

type fataler interface{ Fatal(...any) }

// skb is struct __sk_buff, by words.
type skb [48]uint32

const priorityWord, gsoSizeWord = 8, 44

// run runs a program in the kernel on one frame, and returns its class and what became of it.
func run(t fataler, program *ebpf.Program, frame []byte, context skb) (class uint32, out []byte) {
	const actionShot = 2
	options := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+256), Context: context, ContextOut: &context}
	action, err := program.Run(&options)
	if err != nil {
		t.Fatal(err)
	}
	if action == actionShot {
		return dropped, nil
	}
	return context[priorityWord], options.DataOut
}

func open(t testing.TB) *Datapath {
	labtest.NeedRoot(t)
	d, err := Open()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(d.Close)
	d.Renew(time.Hour)
	return d
}

var site = []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("fd00::/8")}

// load gives the lanes of service i the classes 2i+2 and 2i+3, and 100 more when lapsed.
func load(t fataler, d *Datapath, rack []netip.Prefix, rules ...Rule) *Program {
	c := Config{Rules: rules, PeerRules: rules, Rack: rack, Site: site, Control: control, Neighbor: neighbor, Alpha: 0.5, LeastWeight: 1, MarkECT: true}
	for _, r := range rules {
		if !slices.Contains(c.Services, r.Service) {
			c.Services = append(c.Services, r.Service)
		}
	}
	p, err := d.Load(c, 0)
	if err != nil {
		t.Fatal(err)
	}
	for i, service := range c.Services {
		for _, id := range lane.Of(service) {
			p.SetLane(id, uint32(2*i+2+side(id)), uint32(2*i+102+side(id)))
			p.SetMeter(id, machine.Meter{Capacity: 400 * units.Gbit, Interval: time.Millisecond, Sample: 1})
		}
	}
	return p
}

func TestTheKernelClassifiesLikeThePlainMatcher(t *testing.T) {
	d := open(t)
	seeded.Check(t, 30, func(t *rapid.T) {
		p := packettest.Load(t, packettest.Services(t, 3))
		rules, rack := p.OnHost(p.Topology.Host("a")).Rules, p.Topology.Racks[0].Prefixes()
		// Rules that match nothing push the real ones across the words of a row.
		list := slices.Repeat([]Rule{{policy.Match{DSCP: policy.Code{Value: 1, IsSet: true}}, "none"}}, rapid.IntRange(0, 200).Draw(t, "padding"))
		for _, r := range rules {
			list = append(list, Rule{r.Match, r.Service.Path})
		}
		program := load(t, d, rack, list...)
		defer program.Close()
		for _, sent := range rapid.SliceOfN(packettest.Packets, 100, 100).Draw(t, "packets") {
			service, side := program.index[sent.Service(rules).Path], 0
			if slices.ContainsFunc(rack, func(p netip.Prefix) bool { return p.Contains(sent.Destination) }) {
				side = 1
			}
			dress := packettest.Dresses.Draw(t, "dress")
			for i, frame := range sent.Frames(dress) {
				if got, _ := run(t, program.Egress, frame, skb{priorityWord: 6}); got != uint32(2*service+2+side) {
					t.Fatalf("frame %d of %+v with %+v is in class %d, want service %d", i, sent, dress, got, service)
				}
			}
			for i, frame := range packettest.Packet(packet.Packet(sent).Reversed()).Frames(dress) {
				before := program.Counts(service).Received[side]
				run(t, program.Ingress, frame, skb{})
				if program.Counts(service).Received[side]-before != uint64(len(frame)) {
					t.Fatalf("frame %d of the reply to %+v with %+v was not counted for service %d", i, sent, dress, service)
				}
			}
		}
	})
}

func frame(source, destination string, protocol uint8, sourcePort, destinationPort uint16, payload ...byte) []byte {
	p := packettest.Packet{Source: netip.MustParseAddr(source), Destination: netip.MustParseAddr(destination), Protocol: protocol, SourcePort: sourcePort, DestinationPort: destinationPort}
	f := p.Frames(packettest.Dress{})[0]
	copy(f[len(f)-24:], payload)
	return f
}

func toPort(port uint16, service string) Rule {
	return Rule{policy.Match{PeerPort: policy.PortRange{First: port, Last: port}}, service}
}

func TestFramesOutsideTheServices(t *testing.T) {
	// The most rules that a policy may have must pass the verifier.
	program := load(t, open(t), nil, append(slices.Repeat([]Rule{toPort(9, "closed")}, policy.MaxRules-1), Rule{Service: "default"})...)
	defer program.Close()
	program.SetLane(lane.ID{Service: "closed"}, 0, 0)
	ether := func(kind uint16) []byte {
		return append(binary.BigEndian.AppendUint16(make([]byte, 12), kind), make([]byte, 46)...)
	}
	ip := func(protocol uint8, first, second uint16, payload ...byte) []byte {
		return frame("fd00::1", "fd00::1", protocol, first, second, payload...)
	}
	for name, tc := range map[string]struct {
		frame          []byte
		priority, want uint32
	}{
		"ARP":                   {ether(0x0806), 0, neighbor},
		"neighbor solicitation": {ip(58, 135<<8, 0), 0, neighbor},
		"ping":                  {ip(58, 128<<8, 9), 0, 4},
		"not IP":                {ether(0x88cc), 0, 4},
		"a max of 0":            {ip(17, 1, 9), 0, dropped},
		"the agent's own":       {ip(6, 1, 9), control, control},
		"a chosen class":        {ip(6, 1, 1), neighbor, 4},
		"a tenant's feedback":   {ip(17, 1, wire.FeedbackPort, []byte("PRL1")...), 0, dropped},
		"just the same port":    {ip(17, 1, wire.FeedbackPort), 0, 4},
	} {
		if got, _ := run(t, program.Egress, tc.frame, skb{priorityWord: tc.priority}); got != tc.want {
			t.Errorf("%s: class %d, want %d", name, got, tc.want)
		}
	}
}

func TestWhatIsMarkedECT(t *testing.T) {
	program := load(t, open(t), nil, Rule{Service: "default"})
	defer program.Close()
	for _, family := range [][3]string{{"10.0.0.1", "10.0.0.2", "192.0.2.1"}, {"fd00::1", "fd00::2", "2001:db8::1"}} {
		here, there, outside := family[0], family[1], family[2]
		tcp := func(words, flags byte) []byte { return frame(here, there, 6, 1, 2, 0, 0, 0, 0, words<<4, flags) }
		fragments := packettest.Packet{Source: netip.MustParseAddr(here), Destination: netip.MustParseAddr(there), Protocol: 17}.Frames(packettest.Dress{Fragmented: true})
		for name, tc := range map[string]struct {
			frame  []byte
			marked bool
		}{
			"UDP": {frame(here, there, 17, 1, 2), true}, "TCP data": {tcp(5, 0x10), true},
			"an ACK": {tcp(8, 0x10), false}, "a SYN": {tcp(5, 2), false}, "a fragment": {fragments[0], false},
			"VXLAN": {frame(here, there, 17, 1, 4789), false}, "GRE": {frame(here, there, 47, 0, 0), false},
			"to another site": {frame(here, outside, 17, 1, 2), false},
		} {
			_, out := run(t, program.Egress, tc.frame, skb{})
			ipv4, ecn := out[14]>>4 == 4, out[15]>>4&3
			if ipv4 {
				ecn = out[15] & 3
			}
			if tc.marked != (ecn == 2) || ipv4 && packettest.Checksum(out[14:34]) != 0xffff {
				t.Errorf("%s from %s left as %x", name, here, out)
			}
		}
	}
}

func TestRoutesAndTheLease(t *testing.T) {
	d := open(t)
	program := load(t, d, nil, Rule{policy.Match{LocalPort: policy.PortRange{First: 80, Last: 80}}, "web"}, Rule{Service: "default"})
	defer program.Close()
	expect := func(to string, port uint16, want uint32) {
		t.Helper()
		if got, _ := run(t, program.Egress, frame("10.0.0.1", to, 6, 1, port), skb{}); got != want {
			t.Errorf("to %s:%d: class %d, want %d", to, port, got, want)
		}
	}
	route := limiter.Route{Service: "default", Guess: "web", Receiver: 1, Prefix: netip.MustParsePrefix("10.8.0.0/24")}
	if err := d.Steer(route, 77); err != nil {
		t.Fatal(err)
	}
	expect("10.8.0.9", 80, 77)
	expect("10.8.0.9", 81, 4)
	expect("10.8.1.9", 80, 4)
	d.Renew(-time.Second)
	expect("10.8.0.9", 80, 104)
	d.Renew(time.Hour)
	d.Unsteer([]limiter.Route{route}, nil)
	expect("10.8.0.9", 80, 4)
}

func TestAGROPacketCountsAsItsFrames(t *testing.T) {
	program := load(t, open(t), nil, Rule{Service: "default"})
	defer program.Close()
	const headers, payload = 14 + 20 + 32, 2500
	run(t, program.Ingress, append(frame("10.0.0.1", "10.0.0.2", 6, 1, 2, 0, 0, 0, 0, 8<<4), make([]byte, payload)...), skb{gsoSizeWord: 1000})
	if got := program.Counts(0).Received[0]; got != payload+3*headers {
		t.Errorf("counted %d bytes, want %d", got, payload+3*headers)
	}
}

func TestUnlistedSendersAreCountedAndNamed(t *testing.T) {
	program := load(t, open(t), nil, Rule{Service: "default"})
	defer program.Close()
	for _, family := range [][3]string{{"10.0.0.1", "10.0.0.2", "192.0.2.1"}, {"fd00::1", "fd00::2", "2001:db8::1"}} {
		here, listed, unlisted := family[0], family[1], family[2]
		const repeats = 100
		before, _ := program.Unlisted(0)
		outside := append(frame(unlisted, here, 17, 1, 2), make([]byte, 1400)...)
		for range repeats {
			run(t, program.Ingress, outside, skb{})
			run(t, program.Ingress, frame(listed, here, 17, 1, 2), skb{})
		}
		if after, source := program.Unlisted(0); after-before != uint64(repeats*len(outside)) || source.String() != unlisted {
			t.Errorf("counted %d bytes from %v, want %d from %s", after-before, source, repeats*len(outside), unlisted)
		}
		time.Sleep(20 * time.Millisecond) // sources are ordered by a coarse clock
	}
}

func TestTheTotalsHaveEveryFrame(t *testing.T) {
	d := open(t)
	program := load(t, d, nil, toPort(9, "closed"), Rule{Service: "default"})
	defer program.Close()
	program.SetMeter(lane.ID{Service: "closed"}, machine.Meter{})
	message := frame("10.0.0.1", "10.0.0.2", 17, 1, wire.FeedbackPort, []byte("PRL1")...)
	arp := append(binary.BigEndian.AppendUint16(make([]byte, 12), 0x0806), make([]byte, 46)...)
	want := Totals{FeedbackSent: 1}
	for _, f := range [][]byte{message, arp, frame("10.0.0.1", "10.0.0.2", 17, 9, 9)} {
		run(t, program.Ingress, f, skb{})
		run(t, program.Egress, f, skb{})
		run(t, program.Egress, f, skb{priorityWord: control})
		want.Received += uint64(len(f))
		want.Sent += 2 * uint64(len(f))
	}
	if got, err := d.Totals(); got != want || err != nil {
		t.Errorf("the totals are %+v, %v; want %+v", got, err, want)
	}
}

func TestFeedbackPassesAProgramWhoseAgentIsGone(t *testing.T) {
	d := open(t)
	program := load(t, d, nil, Rule{Service: "default"})
	defer program.Close()
	message := frame("10.0.0.1", "10.0.0.2", 17, 1, wire.FeedbackPort, []byte("PRL1")...)
	if _, out := run(t, program.Ingress, message, skb{}); out != nil {
		t.Error("a running agent did not take it")
	}
	d.Renew(-time.Second)
	if _, out := run(t, program.Ingress, message, skb{}); out == nil {
		t.Error("it was taken for an agent that is gone")
	}
}

func TestAMachineWithThousandsOfPossibleCPUs(t *testing.T) {
	d := open(t)
	d.cpus = 8192
	program := load(t, d, nil, Rule{Service: "default"})
	defer program.Close()
	f := frame("10.0.0.1", "10.0.0.2", 17, 1, 2)
	run(t, program.Egress, f, skb{})
	run(t, program.Ingress, f, skb{})
	if c := program.Counts(0); c.Sent[0] != uint64(len(f)) || c.Received[0] != uint64(len(f)) {
		t.Errorf("of %d bytes each way, it counted %+v", len(f), c)
	}
}

// The JIT of arm64 has just the plain atomic addition before Linux 5.18, and no guest is that old.
func TestNoOtherAtomicInstructionIsUsed(t *testing.T) {
	spec, err := loadBpf()
	if err != nil {
		t.Fatal(err)
	}
	additions := 0
	for name, program := range spec.Programs {
		for _, instruction := range program.Instructions {
			switch instruction.OpCode.AtomicOp() {
			case asm.InvalidAtomic:
			case asm.AddAtomic:
				additions++
			default:
				t.Errorf("%s has %v", name, instruction)
			}
		}
	}
	if additions == 0 {
		t.Error("not even the additions were found")
	}
}

// TestTheMeterStaysWithinItsBounds overloads it more than threefold, where the bare equation is negative, and then idles.
func TestTheMeterStaysWithinItsBounds(t *testing.T) {
	d := open(t)
	program := load(t, d, nil, Rule{Service: "default"})
	defer program.Close()
	const capacity = 8 * units.Mbit
	program.SetMeter(lane.ID{Service: "default"}, machine.Meter{Capacity: capacity, Interval: 2 * time.Millisecond, Sample: 1})
	samples := make(chan Sample, 1<<16)
	go d.Samples(t.Context(), func(s Sample) { samples <- s }) //nolint:errcheck // no sample would come
	full := append(frame("10.0.0.1", "10.0.0.2", 17, 1, 2), make([]byte, 1400)...)
	advise := func(repeat int, want units.Rate) {
		labtest.Eventually(t, func() error {
			if _, _, err := program.Ingress.Benchmark(full, repeat, nil); err != nil {
				return err
			}
			for len(samples) > 0 {
				if s := <-samples; s.Rate == want && s.Service == feedback.IDOf("default") && s.Packet.DestinationPort == 2 {
					return nil
				}
			}
			return fmt.Errorf("the advice is %v, want %v", program.Counts(0).Advice, want)
		})
	}
	advise(100000, 63992)
	time.Sleep(1100 * time.Millisecond) // senders are told that they are free however long the silence was
	advise(1, units.Unlimited)
}

// BenchmarkPacket gives the time that each program takes for a packet of the last of 100 services.
func BenchmarkPacket(b *testing.B) {
	var rules []Rule
	for i := range uint16(100) {
		rules = append(rules, toPort(1000+i, fmt.Sprint(i)), Rule{policy.Match{LocalPort: policy.PortRange{First: 1000 + i, Last: 1000 + i}}, fmt.Sprint(i)})
	}
	program := load(b, open(b), nil, append(rules, Rule{Service: "default"})...)
	defer program.Close()
	for name, p := range map[string]*ebpf.Program{"egress": program.Egress, "ingress": program.Ingress} {
		_, each, err := p.Benchmark(frame("10.0.0.1", "10.0.0.2", 6, 1, 1099, 0, 0, 0, 0, 5<<4), 1000000, nil)
		if err != nil {
			b.Fatal(err)
		}
		b.ReportMetric(float64(each), "ns/"+name)
	}
	b.ReportMetric(0, "ns/op")
}
