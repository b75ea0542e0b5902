// Package address reads the addresses in flags: host:port, or unix:PATH.
package address

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"syscall"
)

// Split returns the arguments for net.Dial.
func Split(text string) (network, address string) {
	if path, ok := strings.CutPrefix(text, "unix:"); ok {
		return "unix", path
	}
	return "tcp", text
}

// IsLocal reports whether only this machine can reach an address. It fails if text is not one.
func IsLocal(text string) (bool, error) {
	network, address := Split(text)
	if network == "unix" && address != "" {
		return true, nil
	}
	host, port, err := net.SplitHostPort(address)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
		return false, fmt.Errorf("%q is neither host:port nor unix:PATH", text)
	}
	return IsLoopback(host), nil
}

// IsLoopback reports whether a host name or address is this machine's own, without a lookup.
func IsLoopback(host string) bool {
	ip, _ := netip.ParseAddr(host)
	return ip.IsLoopback() || strings.EqualFold(host, "localhost")
}

// Listen listens on an address. It takes over a socket file on which nobody listens any more.
func Listen(text string) (net.Listener, error) {
	network, address := Split(text)
	if info, err := os.Stat(address); network == "unix" && err == nil && info.Mode().Type() == os.ModeSocket {
		if conn, err := net.Dial(network, address); err == nil {
			_ = conn.Close()
		} else if errors.Is(err, syscall.ECONNREFUSED) {
			_ = os.Remove(address)
		}
	}
	return net.Listen(network, address)
}
