package labtest

import (
	"fmt"
	"net"
	"os"
	"sync/atomic"
	"testing"
)

// These ports lie below those that the kernel hands out, which any socket could take while a test's server is down.
const (
	firstPort       = 12000
	portsPerProcess = 100
	processes       = 200
)

var portsTried atomic.Int64

// FreeAddress returns an address on loopback for a server that the test starts later, or restarts.
func FreeAddress(t testing.TB) string {
	t.Helper()
	base := firstPort + os.Getpid()%processes*portsPerProcess
	for range portsPerProcess {
		address := fmt.Sprint("127.0.0.1:", base+int(portsTried.Add(1))%portsPerProcess)
		if listener, err := net.Listen("tcp", address); err == nil {
			_ = listener.Close()
			return address
		}
	}
	t.Fatalf("no port from %d on is free", base)
	return ""
}
