package switchagent

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/parley-sdn/parley/internal/credentials/identity"
	"github.com/parley-sdn/parley/internal/loop/orders"
)

// acceptPause follows a failed accept. The likely cause is a lack of file descriptors, which passes.
const acceptPause = time.Second

// Serve accepts switches until ctx ends. They keep their flows and meters.
func (f *Fleet) Serve(ctx context.Context, listener net.Listener) error {
	var running sync.WaitGroup
	defer running.Wait()
	stopWatching := context.AfterFunc(ctx, func() { _ = listener.Close() })
	defer stopWatching()
	for {
		conn, err := listener.Accept()
		switch {
		case err == nil:
			running.Go(func() { f.serve(ctx, conn) })
		case ctx.Err() != nil:
			return nil
		default:
			f.log.Warn("cannot accept a switch", "error", err)
			time.Sleep(acceptPause)
		}
	}
}

// serve runs the session of one connection, from its handshake to its end.
func (f *Fleet) serve(ctx context.Context, conn net.Conn) {
	stopWatching := context.AfterFunc(ctx, func() { _ = conn.Close() })
	defer stopWatching()
	s, err := open(conn)
	if err != nil {
		_ = conn.Close()
		f.log.Warn("OpenFlow handshake failed", "peer", conn.RemoteAddr(), "error", err)
		return
	}
	defer s.Close()
	s.cores = f.cores
	s.log = f.log.With("dpid", fmt.Sprintf("%#x", s.DPID))
	s.report = func(r *orders.Reading, urgent bool) { f.reportFrom(s, r, urgent) }
	s.certifiedName = certifiedName(conn)
	if !f.register(s) {
		return
	}

	s.log.Info("switch connected")
	err = s.run()
	if ctx.Err() == nil {
		s.log.Warn("switch disconnected", "error", err)
	}
	s.report(nil, true)
}

// certifiedName returns the switch that the peer's certificate names, or "" if the peer may be any switch.
func certifiedName(conn net.Conn) string {
	secured, ok := conn.(*tls.Conn)
	if !ok {
		return ""
	}
	_, name := identity.Of(secured.ConnectionState())
	if name == identity.AnySwitch {
		return ""
	}
	return name
}

// register makes s the session of its dpid, and closes the one that it replaces.
// It reports false if the topology gives that dpid to a switch that the certificate does not name.
func (f *Fleet) register(s *session) bool {
	f.mu.Lock()
	if name := f.names[s.DPID]; name != "" && !s.mayBe(name) {
		f.mu.Unlock()
		s.log.Warn("a switch has the dpid of another, and is turned away", "certificate", s.certifiedName, "topology", name)
		return false
	}
	replaced := f.sessions[s.DPID]
	f.sessions[s.DPID] = s
	s.plan.Store(f.plans[s.DPID])
	f.mu.Unlock()
	if replaced != nil {
		replaced.Close()
	}
	return true
}

// reportFrom passes a reading on, unless its session has been replaced. A nil reading is a session's last.
func (f *Fleet) reportFrom(s *session, r *orders.Reading, urgent bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.sessions[s.DPID] != s {
		return
	}
	f.report(s.DPID, r, urgent)
	if r == nil {
		delete(f.sessions, s.DPID)
	}
}
