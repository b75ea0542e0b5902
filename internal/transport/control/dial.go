package control

import (
	"context"
	"crypto/tls"
	"net"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/parley-sdn/parley/internal/credentials/identity"
	"github.com/parley-sdn/parley/internal/transport/address"
	"github.com/parley-sdn/parley/internal/transport/wire"
)

// Dial returns a marked connection to a controller's gRPC address. It has TLS unless secure is nil or that is a Unix socket.
func Dial(controller string, secure *tls.Config) (*grpc.ClientConn, error) {
	network, target := address.Split(controller)
	transport := insecure.NewCredentials()
	if secure != nil && network == "tcp" {
		transport = credentials.NewTLS(identity.ToController(secure))
	}
	return newClient(transport, func(ctx context.Context) (net.Conn, error) {
		return (&net.Dialer{Control: Mark}).DialContext(ctx, network, target)
	})
}

// DialLocal returns a connection to a controller in the same process, which connect reaches.
func DialLocal(connect func(context.Context) (net.Conn, error)) (*grpc.ClientConn, error) {
	return newClient(insecure.NewCredentials(), connect)
}

func newClient(transport credentials.TransportCredentials, connect func(context.Context) (net.Conn, error)) (*grpc.ClientConn, error) {
	retry := backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 1.5, Jitter: 0.2, MaxDelay: wire.Heartbeat}
	return grpc.NewClient("passthrough:///controller", grpc.WithTransportCredentials(transport),
		grpc.WithStaticStreamWindowSize(window), grpc.WithStaticConnWindowSize(window), grpc.WithReadBufferSize(4<<10), grpc.WithWriteBufferSize(4<<10),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(wire.MaxMessage)),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: retry, MinConnectTimeout: wire.StaleAfter}),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return connect(ctx) }))
}

// window is that of gRPC's flow control. A fixed one spares each message the ping by which gRPC would size it.
const window = 1 << 20
