package server

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/parley-sdn/parley/internal/transport/limit"
)

// Limits on clients. The slowest write is a discovery.
const (
	mostConnections, mostPerAddress = 1024, 256
	largestHeader                   = 64 << 10
	headerTakes, requestTakes       = 10 * time.Second, time.Minute
	answerTakes                     = 3 * time.Minute
)

// Serve serves a handler from New until ctx ends. It has TLS unless secure is nil or the listener is a Unix socket.
func Serve(ctx context.Context, listener net.Listener, handler http.Handler, secure *tls.Config, log *slog.Logger) error {
	web := &http.Server{
		Handler: handler, MaxHeaderBytes: largestHeader, ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelDebug),
		ReadHeaderTimeout: headerTakes, ReadTimeout: requestTakes, WriteTimeout: answerTakes, IdleTimeout: time.Minute,
		BaseContext: func(net.Listener) context.Context { return ctx }, // ends the streams
	}
	listener = limit.Listener(listener, mostConnections, mostPerAddress)
	if secure != nil && listener.Addr().Network() == "tcp" {
		listener = tls.NewListener(listener, secure)
	}
	failed := make(chan error, 1)
	go func() { failed <- web.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
	defer cancel()
	if err := web.Shutdown(grace); errors.Is(err, context.DeadlineExceeded) {
		return web.Close() // a write that is cut short is still whole or absent
	}
	return nil
}
