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
	"github.com/parley-sdn/parley/internal/loop/machine"
	"github.com/parley-sdn/parley/internal/loop/packet"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/internal/testkit/packettest"
	"github.com/parley-sdn/parley/internal/testkit/seeded"
	"github.com/parley-sdn/parley/internal/transport/control"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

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
			dress.Fragmented = dress.Fragmented && !sent.IsACK
			for i, frame := range sent.Frames(dress) {
				before := program.Counts(service)[policy.TX][side].Delivered
				run(t, program.Egress, frame, skb{})
				if program.Counts(service)[policy.TX][side].Delivered-before != uint64(len(frame)) {
					t.Fatalf("frame %d of %+v with %+v was not counted for service %d", i, sent, dress, service)
				}
			}
			for i, frame := range packettest.Packet(packet.Packet(sent).Reversed()).Frames(dress) {
				before := program.Counts(service)[policy.RX][side].Delivered
				run(t, program.Ingress, frame, skb{})
				if program.Counts(service)[policy.RX][side].Delivered-before != uint64(len(frame)) {
					t.Fatalf("frame %d of the reply to %+v with %+v was not counted for service %d", i, sent, dress, service)
				}
			}
		}
	})
}

func TestAGROPacketCountsAsItsFrames(t *testing.T) {
	program := load(t, open(t), nil, Rule{Service: "default"})
	defer program.Close()
	const headers, payload = 14 + 20 + 32, 2500
	run(t, program.Ingress, append(frame("10.0.0.1", "10.0.0.2", 6, 1, 2, 0, 0, 0, 0, 8<<4), make([]byte, payload)...), skb{gsoSizeWord: 1000})
	if got := program.Counts(0)[policy.RX][0].Delivered; got != payload+3*headers {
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
	message := frame("10.0.0.1", "10.0.0.2", 17, 1, wire.FeedbackPort, []byte("PRL1")...)
	arp := append(binary.BigEndian.AppendUint16(make([]byte, 12), 0x0806), make([]byte, 46)...)
	want := Totals{FeedbackSent: 1}
	for _, f := range [][]byte{message, arp, frame("10.0.0.1", "10.0.0.2", 17, 9, 9)} {
		run(t, program.Ingress, f, skb{})
		run(t, program.Egress, f, skb{priorityWord: control.Priority})
		want.Received += uint64(len(f))
		want.Sent += uint64(len(f))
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
	if run(t, program.Ingress, message, skb{}).verdict != dropped {
		t.Error("a running agent did not take it")
	}
	d.Renew(-time.Second)
	if run(t, program.Ingress, message, skb{}).verdict != passed {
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
	if c := program.Counts(0); c[policy.TX][0].Delivered != uint64(len(f)) || c[policy.RX][0].Delivered != uint64(len(f)) {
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
	program.SetMeter(receiving, machine.Meter{Capacity: capacity, Interval: 2 * time.Millisecond, Sample: 1})
	samples := make(chan Sample, 1<<16)
	go d.Samples(t.Context(), func(s Sample) { samples <- s }) //nolint:errcheck // no sample would come
	full := append(frame("10.0.0.1", "10.0.0.2", 17, 1, 2), make([]byte, 1400)...)
	advise := func(repeat int, want units.Rate) {
		labtest.Eventually(t, func() error {
			d.NotePeer(netip.MustParseAddr("10.0.0.1"), true)
			if _, _, err := program.Ingress.Benchmark(full, repeat, nil); err != nil {
				return err
			}
			for len(samples) > 0 {
				if s := <-samples; s.Rate == want && s.Service == feedback.IDOf("default") && s.Packet.DestinationPort == 2 {
					return nil
				}
			}
			advice, _ := program.Advice(receiving)
			return fmt.Errorf("the advice is %v, want %v", advice, want)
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
