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

// These limits keep slow or numerous clients from using up the controller's memory and descriptors.
const (
	maxConnections    = 1024
	maxPerAddress     = 256 // so that one machine cannot take all connections
	maxHeaderBytes    = 64 << 10
	readHeaderTimeout = 10 * time.Second
	readTimeout       = time.Minute     // for the whole request, whose body may be api.MaxBody long
	writeTimeout      = 3 * time.Minute // long enough for the slowest route, a discovery
	idleTimeout       = time.Minute
)

// shutdownGrace is how long the requests under way get to finish when the server stops.
const shutdownGrace = 2 * time.Second

// Serve serves a handler from New until ctx ends. It has TLS unless secure is nil or the listener is a Unix socket.
func Serve(ctx context.Context, listener net.Listener, handler http.Handler, secure *tls.Config, log *slog.Logger) error {
	web := &http.Server{
		Handler:           handler,
		ErrorLog:          slog.NewLogLogger(log.Handler(), slog.LevelDebug),
		MaxHeaderBytes:    maxHeaderBytes,
		ReadHeaderTimeout: readHeaderTimeout,
		ReadTimeout:       readTimeout,
		WriteTimeout:      writeTimeout,
		IdleTimeout:       idleTimeout,
		BaseContext:       func(net.Listener) context.Context { return ctx }, // ends the streams
	}
	listener = limit.Listener(listener, maxConnections, maxPerAddress)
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
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace)
	defer cancel()
	if err := web.Shutdown(grace); errors.Is(err, context.DeadlineExceeded) {
		return web.Close() // a write that is cut short is still whole or absent
	}
	return nil
}
