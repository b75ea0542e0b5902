package traffic

import (
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/units"
)

// Sizes in bytes.
const (
	fullFrame      = 1514
	ethernetHeader = 14
	ipv4Header     = 20
	ipv6Header     = 40
	udpHeader      = 8
	tcpHeader      = 32 // with timestamps
)

// headers returns the size of the Ethernet and IP headers.
func headers(a netip.Addr) int {
	if a.Is4() {
		return ethernetHeader + ipv4Header
	}
	return ethernetHeader + ipv6Header
}

// A sink takes TCP and UDP on one port. Waking a reader for each packet would cost
// more than the switching does, so the kernel counts what reaches the sockets:
// the UDP one discards it all, and the TCP ones are read in large pieces.
type sink struct {
	address netip.AddrPort
	tcp     *net.TCPListener
	udp     *net.UDPConn
	running sync.WaitGroup

	mu      sync.Mutex
	streams map[*net.TCPConn]bool
	ended   int64 // the payload bytes of the streams that have ended
}

func listen(on onHost, address netip.AddrPort) (*sink, error) {
	s := &sink{address: address, streams: map[*net.TCPConn]bool{}}
	err := on(func() (err error) {
		s.tcp, err = net.ListenTCP("tcp", net.TCPAddrFromAddrPort(address))
		if err != nil {
			return err
		}
		s.udp, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(address))
		if err != nil {
			return errors.Join(err, s.tcp.Close())
		}
		return control(s.udp, func(fd int) error {
			dropAll := &unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET}}
			return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, dropAll)
		})
	})
	if err != nil {
		return nil, err
	}
	s.running.Go(s.accept)
	return s, nil
}

// accept drains each new connection. When the listener is closed, it interrupts their readers.
func (s *sink) accept() {
	for {
		conn, err := s.tcp.AcceptTCP()
		if err != nil {
			break
		}
		s.mu.Lock()
		s.streams[conn] = true
		s.mu.Unlock()
		s.running.Go(func() { s.drain(conn) })
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for conn := range s.streams {
		_ = conn.SetDeadline(time.Now())
	}
}

func (s *sink) drain(conn *net.TCPConn) {
	const piece = 128 << 10 // the reader is woken only when this much has arrived
	err := control(conn, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVLOWAT, piece) })
	buffer := make([]byte, 4*piece)
	for err == nil {
		_, err = conn.Read(buffer)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ended += payloadOf(conn)
	delete(s.streams, conn)
	_ = conn.Close()
}

func payloadOf(conn *net.TCPConn) (bytes int64) {
	_ = control(conn, func(fd int) error { // an open socket has the option
		info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
		bytes = int64(info.Bytes_received)
		return err
	})
	return bytes
}

// datagrams returns how many UDP datagrams have arrived. The socket's filter drops each, and the kernel counts the drops.
func (s *sink) datagrams() int64 {
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	_ = control(s.udp, func(fd int) error { // fails only on a closed sink
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
			uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
		return errno
	})
	return int64(info[unix.SK_MEMINFO_DROPS])
}

// received returns the bytes of all frames that have arrived. It takes each frame to be full, as those of a bulk sender are.
func (s *sink) received() units.Size {
	udpBytes := fullFrame * s.datagrams()
	s.mu.Lock()
	defer s.mu.Unlock()
	streamed := s.ended
	for conn := range s.streams {
		streamed += payloadOf(conn)
	}
	payloadPerFrame := int64(fullFrame - headers(s.address.Addr()) - tcpHeader)
	tcpBytes := fullFrame * streamed / payloadPerFrame
	return units.Size(udpBytes + tcpBytes)
}

func (s *sink) close() {
	_ = s.tcp.Close()
	_ = s.udp.Close()
	s.running.Wait()
}
