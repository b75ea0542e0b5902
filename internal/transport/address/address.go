// Package address reads the addresses in flags, which are host:port or unix:PATH, and listens on them.
// Whether an address is local is decided from its text alone, so any name but localhost counts as remote.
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
	if network == "unix" {
		removeStaleSocket(address)
	}
	return net.Listen(network, address)
}

// removeStaleSocket removes a socket file that refuses connections, as one does after its process has died.
func removeStaleSocket(path string) {
	info, err := os.Stat(path)
	if err != nil || info.Mode().Type() != os.ModeSocket {
		return
	}
	conn, err := net.Dial("unix", path)
	if err == nil {
		_ = conn.Close()
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path)
	}
}
