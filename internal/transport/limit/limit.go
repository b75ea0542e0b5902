// Package limit bounds what the clients of a server can take.
package limit

import (
	"net"
	"sync"
)

// Listener closes at once each connection beyond a total, or beyond those that one IP address may have.
func Listener(inner net.Listener, total, perAddress int) net.Listener {
	return &listener{Listener: inner, total: total, perAddress: perAddress, open: map[string]int{}}
}

type listener struct {
	net.Listener
	total, perAddress int

	mu   sync.Mutex
	all  int
	open map[string]int
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		accepted, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		from, _, _ := net.SplitHostPort(accepted.RemoteAddr().String())
		if l.count(from, 1) {
			return &conn{accepted, sync.OnceFunc(func() { l.count(from, -1) })}, nil
		}
		_ = accepted.Close()
	}
}

// count takes all clients of a Unix socket to have addresses of their own.
func (l *listener) count(from string, change int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.all+change > l.total || from != "" && l.open[from]+change > l.perAddress {
		return false
	}
	l.all += change
	l.open[from] += change
	if l.open[from] == 0 {
		delete(l.open, from)
	}
	return true
}

type conn struct {
	net.Conn
	release func()
}

func (c *conn) Close() error {
	c.release()
	return c.Conn.Close()
}
