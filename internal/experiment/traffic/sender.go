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

type sender struct {
	conns   []net.Conn
	stopped atomic.Bool
	failure atomic.Pointer[error]
	running sync.WaitGroup
}

func dial(on host, to netip.AddrPort, congestion string) (conn *net.TCPConn, err error) {
	dialer := net.Dialer{Timeout: 30 * time.Second, Control: func(_, _ string, raw syscall.RawConn) (err error) {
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
func stream(on host, to netip.AddrPort, flows int, congestion string) (*sender, error) {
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
func flood(on host, to netip.AddrPort, rate units.Rate) (*sender, error) {
	var conn *net.UDPConn
	payload := fullFrame - headers(to.Addr()) - udpHeader
	err := on(func() (err error) {
		conn, err = net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to))
		if err != nil {
			return err
		}
		return control(conn, func(fd int) error {
			return errors.Join( // a full buffer would pace it
				unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, 8<<20),
				unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_SEGMENT, payload))
		})
	})
	if err != nil {
		return nil, err
	}
	// Several frames go in one call, which leaves the processors to the lab.
	frames := int(min(max(rate.Over(time.Millisecond), min(rate.Over(20*time.Millisecond), 6*fullFrame), fullFrame)/fullFrame, 40))
	s, next := new(sender), time.Now()
	gap := time.Duration(8 * fullFrame * float64(time.Second) / float64(rate))
	s.start(conn, func(buffer []byte) error {
		// What a stall left unsent is not made up for in one burst.
		next = next.Add(time.Duration(frames) * gap)
		if time.Since(next) > 20*time.Millisecond {
			next = time.Now()
		}
		time.Sleep(time.Until(next))
		_, err := conn.Write(buffer[:frames*payload])
		switch {
		case errors.Is(err, syscall.EIO): // before Linux 6.11, that takes checksum offload
			frames = 1
			return control(conn, func(fd int) error { return unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_SEGMENT, 0) })
		case errors.Is(err, syscall.ECONNREFUSED), errors.Is(err, syscall.ENOBUFS), errors.Is(err, syscall.EHOSTUNREACH):
			return nil
		}
		return err
	})
	return s, nil
}

func (s *sender) start(conn net.Conn, send func(buffer []byte) error) {
	s.conns = append(s.conns, conn)
	s.running.Go(func() {
		var err error
		for buffer := make([]byte, 1<<16); err == nil; {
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

func control(conn syscall.Conn, f func(fd int) error) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) { err = f(int(fd)) })
	return errors.Join(controlErr, err)
}
