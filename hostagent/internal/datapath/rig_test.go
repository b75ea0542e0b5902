package datapath

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/parley-sdn/parley/internal/loop/lane"
	"github.com/parley-sdn/parley/internal/loop/machine"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/internal/testkit/packettest"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// The tests run the real programs in the kernel, a frame at a time. No frame goes anywhere.

type fataler interface{ Fatal(...any) }

// skb is struct __sk_buff, by words.
type skb [48]uint32

const markWord, priorityWord, ingressIfindexWord, departureWord, gsoSizeWord = 2, 8, 9, 38, 44

// The programs' verdicts.
const passed, dropped, redirected = -1, 2, 7

const htbHandle = 0x7061 << 16

var sending, receiving = lane.ID{Service: "default"}, lane.ID{Service: "default", Direction: policy.RX}

// An outcome is what a program has made of a frame.
type outcome struct {
	verdict int32
	frame   []byte
	skb     skb
}

// queue returns the minor number of the class in which the frame waits, or its verdict if it does not.
func (o outcome) queue() int {
	if o.verdict != redirected {
		return int(o.verdict)
	}
	return int(o.skb[priorityWord] - htbHandle)
}

func run(t fataler, program *ebpf.Program, frame []byte, context skb) outcome {
	// The kernel takes only some of the fields that it gives back.
	const firstCBWord, lastCBWord = 12, 16
	var in, out skb
	copy(in[firstCBWord:], context[firstCBWord:lastCBWord+1])
	for _, word := range []int{markWord, priorityWord, ingressIfindexWord, departureWord, departureWord + 1, gsoSizeWord} {
		in[word] = context[word]
	}
	options := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+256), Context: in, ContextOut: &out}
	verdict, err := program.Run(&options)
	if err != nil {
		t.Fatal(err)
	}
	return outcome{int32(verdict), options.DataOut, out}
}

func open(t testing.TB) *Datapath {
	labtest.NeedRoot(t)
	d, err := Open()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(d.Close)
	d.Renew(time.Hour)
	d.SetCapacity(100 * mbit)
	const loopback = 1
	if err := d.SetDetour([2]int{loopback, loopback}, loopback, 0x1234567890); err != nil {
		t.Fatal(err)
	}
	return d
}

var site = []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("fd00::/8")}

// load returns a Program under which nothing waits.
func load(t fataler, d *Datapath, rack []netip.Prefix, rules ...Rule) *Program {
	c := Config{Rules: rules, PeerRules: rules, Rack: rack, Site: site, HTB: htbHandle, Budgets: 8, Alpha: 0.5, LeastWeight: 1, MarkECT: true}
	for _, r := range rules {
		if !slices.Contains(c.Services, r.Service) {
			c.Services = append(c.Services, r.Service)
		}
	}
	p, err := d.Load(c, 0)
	if err != nil {
		t.Fatal(err)
	}
	for _, service := range c.Services {
		for _, id := range lane.Of(service) {
			p.SetMeter(id, machine.Meter{Capacity: 400 * units.Gbit, Interval: time.Millisecond, Sample: 1})
		}
	}
	return p
}

// frame returns one with 32 bytes after its IP header. payload goes there from the ninth on.
func frame(source, destination string, protocol uint8, sourcePort, destinationPort uint16, payload ...byte) []byte {
	p := packettest.Packet{Source: netip.MustParseAddr(source), Destination: netip.MustParseAddr(destination), Protocol: protocol, SourcePort: sourcePort, DestinationPort: destinationPort}
	f := p.Frames(packettest.Dress{})[0]
	copy(f[len(f)-24:], payload)
	return f
}

// full pads a frame to 1,514 bytes.
func full(frame []byte) []byte { return append(frame, make([]byte, 1514-len(frame))...) }

const synFlag, ackFlag = 0x02, 0x10

// segment returns a TCP frame from port 1 to port 2, with 12 bytes of data if its header has 5 words, and none if 8.
func segment(source, destination string, sequence uint32, words, flags byte) []byte {
	f := frame(source, destination, 6, 1, 2, 0, 0, 0, 0, words<<4, flags)
	binary.BigEndian.PutUint32(f[len(f)-28:], sequence)
	return f
}

func ether(kind uint16) []byte {
	return append(binary.BigEndian.AppendUint16(make([]byte, 12), kind), make([]byte, 46)...)
}

func toPort(port uint16, service string) Rule {
	return Rule{policy.Match{PeerPort: policy.PortRange{First: port, Last: port}}, service}
}
