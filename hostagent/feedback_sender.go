package hostagent

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/hostagent/internal/datapath"
	"github.com/parley-sdn/parley/hostagent/internal/feedback"
	"github.com/parley-sdn/parley/hostagent/internal/nic"
	"github.com/parley-sdn/parley/internal/transport/control"
	"github.com/parley-sdn/parley/internal/transport/wire"
	"github.com/parley-sdn/parley/units"
)

// A clock tells the site's time, which is the controller's. It is safe for concurrent use.
type clock struct {
	started time.Time
	origin  atomic.Int64 // the site's time at started, in ns
}

func newClock() *clock {
	c := &clock{started: time.Now()}
	c.origin.Store(c.started.UnixNano())
	return c
}

func (c *clock) now() int64    { return c.origin.Load() + int64(time.Since(c.started)) }
func (c *clock) set(now int64) { c.origin.Store(now - int64(time.Since(c.started))) }

// A feedbackSender sends feedback to the sources of sampled packets, from a goroutine
// of its own, so that it never waits for a change to the classes.
type feedbackSender struct {
	host   feedback.ID
	clock  *clock
	conn   *net.UDPConn
	router *nic.Router
	// isAlone means that no other agent would understand a message.
	isAlone bool

	attempts    atomic.Uint64
	lastAttempt atomic.Pointer[attempt] // since the monitor took it: the last that failed, or else the first
	hostFacts   atomic.Pointer[hostFacts]
	delay       atomic.Int64 // the usual age of a sample

	sending sync.Mutex // keeps the messages in the order of their stamps
	stamp   int64
}

// An attempt is one message of feedback.
type attempt struct {
	to  netip.Addr
	err error
}

// hostFacts is what feedback needs of the Config. It is read-only.
type hostFacts struct {
	key      []byte
	prefixes []netip.Prefix
}

func newFeedbackSender(ctx context.Context, host string, c *clock, router *nic.Router) (*feedbackSender, error) {
	conn, err := (&net.ListenConfig{Control: control.Mark}).ListenPacket(ctx, "udp", ":0")
	if err != nil {
		return nil, err
	}
	f := &feedbackSender{host: feedback.IDOf(host), clock: c, conn: conn.(*net.UDPConn), router: router}
	f.hostFacts.Store(new(hostFacts))
	raw, err := f.conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	return f, raw.Control(func(fd uintptr) {
		// The socket only sends, and packets to a dead neighbor must not fill its buffer.
		_ = unix.SetsockoptSockFprog(int(fd), unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET}})
		_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, 8<<20)
	})
}

func (f *feedbackSender) configure(config *agentpb.Config) {
	prefixes, _ := wire.ToPrefixes(config.GetHostPrefixes()) // the shaper has checked them
	f.hostFacts.Store(&hostFacts{config.GetFeedbackKey(), prefixes})
	f.refreshRoutes()
}

// refreshRoutes keeps the routes that it has if it fails. The monitor notices if those no longer work.
func (f *feedbackSender) refreshRoutes() { _ = f.router.Refresh(f.hostFacts.Load().prefixes) }

// roundTrip takes the sender's agent to be as slow as this one, and the network no slower than both.
func (f *feedbackSender) roundTrip() time.Duration { return 4 * time.Duration(f.delay.Load()) }

// tell sends a sampled packet's sender its rate, or a greeting.
func (f *feedbackSender) tell(s datapath.Sample) {
	if f.isAlone {
		return
	}
	const longestDelay = time.Millisecond // so that one stall does not slow the meters for long
	const averagedOver = 16
	f.delay.Add((int64(min(s.Age, longestDelay)) - f.delay.Load()) / averagedOver)
	f.sendAbout(s)
}

// answer replies to a greeting, if that is about an address for which this agent heeds feedback.
func (f *feedbackSender) answer(greeting feedback.Message) {
	isOwn := func(p netip.Prefix) bool { return p.Contains(greeting.Packet.Source) }
	if slices.ContainsFunc(f.hostFacts.Load().prefixes, isOwn) {
		f.sendAbout(datapath.Sample{Packet: greeting.Packet.Reversed(), Service: feedback.Answer, Rate: units.Unlimited})
	}
}

// sendAbout sends a message to the source of a packet.
func (f *feedbackSender) sendAbout(s datapath.Sample) {
	f.sending.Lock()
	defer f.sending.Unlock()
	facts := f.hostFacts.Load()
	f.stamp = feedback.NextStamp(f.stamp, f.clock.now())
	m := feedback.Message{Stamp: f.stamp, Rate: s.Rate, Receiver: f.host, Service: s.Service, Packet: s.Packet, IsForFlow: s.IsForFlow, Bits: uint8(s.Packet.Destination.BitLen())}
	for _, prefix := range facts.prefixes {
		if prefix.Contains(s.Packet.Destination) {
			m.Bits = min(m.Bits, uint8(prefix.Bits()))
		}
	}
	err := f.send(m.Seal(facts.key), s.Packet.Source, f.router.Route(s.Packet.Source, s.Packet.Destination))
	if s.Service == feedback.Greeting || s.Service == feedback.Answer {
		return // their loss is no problem until a sender has to be slowed
	}
	f.attempts.Add(1)
	if err != nil || f.lastAttempt.Load() == nil {
		f.lastAttempt.Store(&attempt{s.Packet.Source, err})
	}
}

// send does not repeat a message that fails: the sender's next sample brings more.
func (f *feedbackSender) send(message []byte, to netip.Addr, route nic.Route) error {
	_ = f.conn.SetWriteDeadline(time.Now().Add(10 * time.Millisecond))
	_, _, err := f.conn.WriteMsgUDPAddrPort(message, packetInfo(to, route), netip.AddrPortFrom(to, wire.FeedbackPort))
	return err
}

// packetInfo returns the control message that gives one datagram its source and its device.
func packetInfo(to netip.Addr, route nic.Route) []byte {
	if to.Is4() {
		info := unix.Inet4Pktinfo{Ifindex: int32(route.Device)}
		copy(info.Spec_dst[:], route.Source.AsSlice())
		return unix.PktInfo4(&info)
	}
	info := unix.Inet6Pktinfo{Ifindex: uint32(route.Device)}
	copy(info.Addr[:], route.Source.AsSlice())
	return unix.PktInfo6(&info)
}
