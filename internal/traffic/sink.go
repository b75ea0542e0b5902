package traffic

import (
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/units"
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

// A sink takes TCP and UDP on one port. Its UDP socket discards each datagram,
// and the kernel counts those: waking a reader would cost more than the switching does.
type sink struct {
	address netip.AddrPort

	bytes   atomic.Int64 // of TCP payload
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
		return control(s.udp, func(fd int) error {
			return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET}})
		})
	})
	if err != nil {
		return nil, err
	}
	s.running.Go(s.accept)
	return s, nil
}

func (s *sink) accept() {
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
			s.drain(conn)
			s.streams.Delete(conn)
		})
	}
}

func (s *sink) drain(conn net.Conn) {
	defer conn.Close()
	for buffer := make([]byte, 1<<16); ; {
		n, err := conn.Read(buffer)
		if err != nil {
			return
		}
		s.bytes.Add(int64(n))
	}
}

// received takes each frame to be full, as those of a bulk sender are.
func (s *sink) received() units.Size {
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	_ = control(s.udp, func(fd int) error { // fails only on a closed sink
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_MEMINFO, uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
		return errno
	})
	payload := int64(fullFrame - headers(s.address.Addr()) - tcpHeader)
	return units.Size(fullFrame*int64(info[unix.SK_MEMINFO_DROPS]) + fullFrame*s.bytes.Load()/payload)
}

func (s *sink) close() {
	_, _ = s.tcp.Close(), s.udp.Close()
	s.running.Wait()
}
