// Package control marks Parley's own traffic, so that no service can starve it.
//
// Agents know it by its socket's priority, which only a privileged process can set. Switches know it by its DSCP.
package control

import (
	"net"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/parley-sdn/parley/internal/transport/wire"
)

// Priority is that of its sockets. To a released agent, it is the handle of an HTB class.
const Priority = 0x7061<<16 | 2

// Mark is for the Control of a net.Dialer or net.ListenConfig. It does what it
// can: the priority takes CAP_NET_ADMIN, and each socket has just some of the options.
func Mark(_, _ string, conn syscall.RawConn) error {
	return conn.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_TOS, wire.DSCP<<2)
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_TCLASS, wire.DSCP<<2)
		_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_PRIORITY, Priority) // last, since IP_TOS resets it
	})
}

// Listener marks a listener's answers to new connections, and those that it accepts.
func Listener(l net.Listener) net.Listener {
	mark(l)
	return listener{l}
}

type listener struct{ net.Listener }

func (l listener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	mark(conn) // not every kernel passes the priority on
	return conn, err
}

func mark(socket any) {
	if s, ok := socket.(syscall.Conn); ok {
		if raw, err := s.SyscallConn(); err == nil {
			_ = Mark("", "", raw) // if it is closed, its next use says so
		}
	}
}
