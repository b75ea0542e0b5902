package traffic

import (
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
)

const (
	fullFrame = 1514
	udpHeader = 8
	tcpHeader = 32 // with timestamps
)

// headers returns the size of the Ethernet and IP headers.
func headers(a netip.Addr) int {
	if a.Is4() {
		return 14 + 20
	}
	return 14 + 40
}

// A sink takes TCP and UDP on one port.
type sink struct {
	address netip.AddrPort

	bytes   atomic.Int64
	tcp     net.Listener
	udp     *net.UDPConn
	streams sync.Map // of net.Conn
	running sync.WaitGroup
}

func listen(on host, address netip.AddrPort) (*sink, error) {
	s := &sink{address: address}
	err := on(func() (err error) {
		if s.tcp, err = net.ListenTCP("tcp", net.TCPAddrFromAddrPort(address)); err != nil {
			return err
		}
		if s.udp, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(address)); err != nil {
			return errors.Join(err, s.tcp.Close())
		}
		return widen(s.udp)
	})
	if err != nil {
		return nil, err
	}
	s.running.Go(s.accept)
	s.running.Go(func() { s.drain(s.udp, func(n int) int { return n + headers(address.Addr()) + udpHeader }) })
	return s, nil
}

// accept takes each segment to be full, as those of a bulk sender are.
func (s *sink) accept() {
	payload := fullFrame - headers(s.address.Addr()) - tcpHeader
	defer s.streams.Range(func(conn, _ any) bool {
		_ = conn.(net.Conn).Close()
		return true
	})
	for {
		conn, err := s.tcp.Accept()
		if err != nil {
			return
		}
		s.streams.Store(conn, nil)
		s.running.Go(func() {
			s.drain(conn, func(n int) int { return n * fullFrame / payload })
			s.streams.Delete(conn)
		})
	}
}

func (s *sink) drain(conn net.Conn, frameBytes func(int) int) {
	defer conn.Close()
	for buffer := make([]byte, 1<<16); ; {
		n, err := conn.Read(buffer)
		if err != nil {
			return
		}
		s.bytes.Add(int64(frameBytes(n)))
	}
}

func (s *sink) close() {
	_, _ = s.tcp.Close(), s.udp.Close()
	s.running.Wait()
}
