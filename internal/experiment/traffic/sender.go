package traffic

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/units"
)

const (
	// dialTimeout lets a connection repeat its SYN several times on a flooded link.
	dialTimeout = 30 * time.Second
	// writeSize is the most that one write sends.
	writeSize = 1 << 16
	// floodSendBuffer is large, because a full buffer would slow the flood to the rate of its queue.
	floodSendBuffer = 8 << 20
	// maxFloodLag is how far a flood may fall behind and still catch up. After a longer stall, that would be a burst.
	maxFloodLag = 20 * time.Millisecond
)

// A sender writes to its connections, each from a goroutine, until it is stopped.
type sender struct {
	conns   []net.Conn
	stopped atomic.Bool
	failure atomic.Pointer[error]
	running sync.WaitGroup
}

// dial connects from a host, with a congestion control algorithm unless that is empty.
func dial(on onHost, to netip.AddrPort, congestion string) (conn *net.TCPConn, err error) {
	dialer := net.Dialer{Timeout: dialTimeout, Control: func(_, _ string, raw syscall.RawConn) (err error) {
		if congestion != "" {
			_ = raw.Control(func(fd uintptr) {
				err = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, congestion)
			})
		}
		return err
	}}
	err = on(func() (err error) {
		conn, err = dialer.DialTCP(context.Background(), "tcp", netip.AddrPort{}, to)
		if err == nil {
			_ = conn.SetLinger(0) // so that it stops at once
		}
		return err
	})
	return conn, err
}

// stream starts TCP flows that send as fast as they can.
func stream(on onHost, to netip.AddrPort, flows int, congestion string) (*sender, error) {
	s := new(sender)
	for range flows {
		conn, err := dial(on, to, congestion)
		if err != nil {
			return nil, errors.Join(err, s.stop())
		}
		s.start(conn, func(buffer []byte) error {
			_, err := conn.Write(buffer)
			return err
		})
	}
	return s, nil
}

// flood starts UDP in full frames at a rate, whatever becomes of them.
func flood(on onHost, to netip.AddrPort, rate units.Rate) (*sender, error) {
	var conn *net.UDPConn
	payload := fullFrame - headers(to.Addr()) - udpHeader
	err := on(func() (err error) {
		conn, err = net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to))
		if err != nil {
			return err
		}
		return control(conn, func(fd int) error {
			return errors.Join(
				unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, floodSendBuffer),
				unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_SEGMENT, payload))
		})
	})
	if err != nil {
		return nil, err
	}
	frames := framesPerWrite(rate)
	s := new(sender)
	next := time.Now()
	gap := time.Duration(8 * fullFrame * float64(time.Second) / float64(rate))
	s.start(conn, func(buffer []byte) error {
		next = next.Add(time.Duration(frames) * gap)
		if time.Since(next) > maxFloodLag {
			next = time.Now()
		}
		time.Sleep(time.Until(next))
		_, err := conn.Write(buffer[:frames*payload])
		switch {
		case errors.Is(err, syscall.EIO): // before Linux 6.11, UDP_SEGMENT needs checksum offload
			frames = 1
			return control(conn, func(fd int) error { return unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_SEGMENT, 0) })
		case errors.Is(err, syscall.ECONNREFUSED), errors.Is(err, syscall.ENOBUFS), errors.Is(err, syscall.EHOSTUNREACH):
			return nil
		}
		return err
	})
	return s, nil
}

// framesPerWrite returns how many frames a flood sends in one system call. Batches leave the processors to the lab.
// A batch is a millisecond of traffic, or at low rates a few frames, as far as they take no longer than 20 ms.
func framesPerWrite(rate units.Rate) int {
	const (
		smallBatch   = 6
		largestBatch = 40 // fits in writeSize, and in one UDP datagram
	)
	atLowRates := min(rate.Over(20*time.Millisecond), smallBatch*fullFrame)
	batch := max(rate.Over(time.Millisecond), atLowRates, fullFrame)
	return int(min(batch/fullFrame, largestBatch))
}

// start calls send again and again, until it fails. Closing conn must make it fail.
func (s *sender) start(conn net.Conn, send func(buffer []byte) error) {
	s.conns = append(s.conns, conn)
	s.running.Go(func() {
		var err error
		buffer := make([]byte, writeSize)
		for err == nil {
			err = send(buffer)
		}
		if !s.stopped.Load() {
			s.failure.Store(&err)
		}
	})
}

// stop returns an error if a flow had ended by itself, as one that is reset does.
func (s *sender) stop() error {
	s.stopped.Store(true)
	for _, conn := range s.conns {
		_ = conn.Close()
	}
	s.running.Wait()
	if err := s.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// control calls f with a socket's file descriptor.
func control(conn syscall.Conn, f func(fd int) error) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) { err = f(int(fd)) })
	return errors.Join(controlErr, err)
}
