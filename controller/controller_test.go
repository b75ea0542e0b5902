package controller

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/controller/internal/peerpb"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/credentials/identity"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/internal/transport/control"
	"github.com/parley-sdn/parley/store"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A rig has a real etcd and real controllers with TLS. The tests play the agents and switches.
type rig struct {
	*testing.T
	store     *store.Store
	authority *identity.Authority
}

func newRig(t *testing.T, topology string) rig {
	r := rig{t, must(store.Embed(t.Context(), t.TempDir(), "")), must(identity.OpenAuthority(filepath.Join(t.TempDir(), "ca"), "test"))}
	t.Cleanup(r.store.Close)
	r.apply("{kind: topology, version: 1, " + topology + "}")
	return r
}

func (r rig) apply(text string) {
	must(r.store.Apply(r.Context(), store.Change{Put: must(document.Read(document.File{Data: []byte(text)}))}))
}

func (r rig) certificate(role identity.Role, name string) *tls.Config {
	dir := r.TempDir()
	if err := r.authority.Issue(dir, role, name, nil, 365*24*time.Hour); err != nil {
		r.Fatal(err)
	}
	return must(identity.Load(dir))
}

func (r rig) start(name string) (c *Controller, stop func()) {
	listen := func() net.Listener { return must(net.Listen("tcp", "127.0.0.1:0")) }
	c = New(Config{Name: name, Store: r.store, Agents: listen(), Switches: listen(), TLS: r.certificate(identity.Controller, name), Log: slog.New(slog.DiscardHandler)})
	ctx, cancel := context.WithCancel(r.Context())
	var running sync.WaitGroup
	running.Go(func() { _ = c.Run(ctx) })
	stop = func() {
		cancel()
		running.Wait()
	}
	r.Cleanup(stop)
	r.expect(c, func(s api.Status) bool {
		return slices.ContainsFunc(s.Controllers, func(m api.Controller) bool { return m.Address == c.self.Address })
	})
	return c, stop
}

func (r rig) expect(c *Controller, holds func(api.Status) bool) {
	r.Helper()
	labtest.Eventually(r, func() error {
		if status := c.Status(); !holds(status) {
			return fmt.Errorf("%+v", status)
		}
		return nil
	})
}

func (r rig) attach(c *Controller, as *tls.Config, host string) (agentpb.Controller_AttachClient, error) {
	conn := must(control.Dial(c.self.Address, as))
	r.Cleanup(func() { conn.Close() })
	stream, err := agentpb.NewControllerClient(conn).Attach(r.Context())
	if err == nil {
		_ = stream.Send(&agentpb.Report{Host: host, Shaping: true}) // Recv tells why
	}
	return stream, err
}

func (r rig) firstUpdate(c *Controller, as *tls.Config, host string) (*agentpb.Update, error) {
	stream, err := r.attach(c, as, host)
	if err != nil {
		return nil, err
	}
	return stream.Recv()
}

const twoRacks = "racks: [{name: r1, hosts: {name: h1, rate: 1G}}, {name: r2, hosts: {name: h2, rate: 1G}}]"

func TestACertificateSpeaksJustForItsHolder(t *testing.T) {
	r := newRig(t, twoRacks)
	c, _ := r.start("c")
	h1, stranger := r.certificate(identity.Host, "h1"), rig{T: t, authority: must(identity.OpenAuthority(filepath.Join(t.TempDir(), "ca"), "test"))}.certificate(identity.Host, "h1")
	if update, err := r.firstUpdate(c, h1, "h1"); err != nil || update.GetConfig() == nil {
		t.Fatalf("got %v, %v", update, err)
	}
	misled := stranger.Clone()
	stranger.RootCAs, misled.Certificates = h1.RootCAs, h1.Certificates
	for name, as := range map[string]*tls.Config{
		"another host": r.certificate(identity.Host, "h2"), "a switch": r.certificate(identity.Switch, "h1"), "a controller": r.certificate(identity.Controller, "h1"),
		"another site": stranger, "one that trusts another site": misled, "no certificate": {RootCAs: h1.RootCAs}, "no TLS": nil,
	} {
		if update, err := r.firstUpdate(c, as, "h1"); err == nil {
			t.Errorf("%s got %v", name, update)
		}
	}
	conn := must(control.Dial(c.self.Address, h1))
	defer conn.Close()
	peer := peerpb.NewPeerClient(conn)
	_, looked := peer.Look(t.Context(), new(peerpb.Follower))
	_, probed := peer.Probe(t.Context(), new(peerpb.ProbeStep))
	_, followed := must(peer.Follow(t.Context(), new(peerpb.Follower))).Recv()
	for _, err := range []error{looked, probed, followed} {
		if status.Code(err) != codes.PermissionDenied {
			t.Errorf("a host that plays a controller got %v", err)
		}
	}
}

// greet plays a switch as far as the features reply, and returns the type of the next message.
func greet(c *Controller, as *tls.Config, dpid byte) (byte, error) {
	conn, err := tls.Dial("tcp", c.config.Switches.Addr().String(), identity.ToController(as))
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	_, _ = conn.Write([]byte{4, 0, 0, 8, 0, 0, 0, 0})
	in := make([]byte, 16+8)
	if _, err := io.ReadFull(conn, in); err != nil {
		return 0, err
	}
	reply := append(append([]byte{4, 6, 0, 32}, in[20:]...), make([]byte, 24)...)
	reply[15] = dpid
	_, _ = conn.Write(reply)
	_, err = io.ReadFull(conn, in[:8])
	return in[1], err
}

func TestASwitchNeedsItsOwnCertificate(t *testing.T) {
	r := newRig(t, "switches: [{name: s1, dpid: 1}, {name: s2, dpid: 2}]")
	c, _ := r.start("c")
	for name, want := range map[string]bool{"switch s1": true, "switch *": true, "switch s2": false, "host s1": false} {
		role, holder, _ := strings.Cut(name, " ")
		if _, err := greet(c, r.certificate(identity.Role(role), holder), 1); (err == nil) != want {
			t.Errorf("%s as s1: %v", name, err)
		}
	}
}

func TestAnAgentIsSentToItsOwner(t *testing.T) {
	r := newRig(t, twoRacks)
	first, _ := r.start("first")
	second, stop := r.start("second")
	r.expect(first, func(s api.Status) bool {
		return s.Racks[0].Owner != s.Racks[1].Owner && s.Racks[0].Owner != "" && s.Racks[1].Owner != ""
	})
	host := map[bool]string{true: "h1", false: "h2"}[first.Status().Racks[0].Owner == "second"]
	as := r.certificate(identity.Host, host)
	redirect := must(r.firstUpdate(first, as, host))
	if redirect.GetOwner() != second.self.Address || len(redirect.GetControllers()) != 2 {
		t.Errorf("got %v", redirect)
	}
	before := must(r.firstUpdate(second, as, host))
	stop()
	r.expect(first, func(s api.Status) bool { return len(s.Controllers) == 1 })
	if after := must(r.firstUpdate(first, as, host)); after.GetConfig() == nil || after.GetEpoch() <= before.GetEpoch() {
		t.Errorf("after %v came %v", before, after)
	}

	r.start("first")
	r.expect(first, func(s api.Status) bool {
		return slices.ContainsFunc(s.Warnings, func(w api.Warning) bool { return w.Code == "two_controllers" })
	})
}

func TestStuckClientsHoldUpNobody(t *testing.T) {
	r := newRig(t, twoRacks+", switches: {name: s, dpid: 1}")
	c, _ := r.start("c")
	mute := must(net.Dial("tcp", c.config.Switches.Addr().String()))
	defer mute.Close()
	deaf := must(r.attach(c, r.certificate(identity.Host, "h1"), "h1"))
	go func() {
		for deaf.Send(&agentpb.Report{Shaping: true, Urgent: true}) == nil {
			continue
		}
	}()
	good := must(r.attach(c, r.certificate(identity.Host, "h2"), "h2"))
	rules := ""
	for port := range 3000 {
		rules += fmt.Sprintf("{local_port: %d},", port+1)
	}
	start, rounds := time.Now(), c.rounds.Load()
	for i := range 20 { // far more than fits into the deaf one's buffers
		name := fmt.Sprintf("%060d", i)
		r.apply(fmt.Sprintf("{kind: policy, version: 1, services: {name: %q, match: [%s]}}", name, rules))
		for update := new(agentpb.Update); len(update.GetConfig().GetServices()) == 0 || update.GetConfig().GetServices()[0].GetPath() != name; {
			update = must(good.Recv())
		}
	}
	if made, most := c.rounds.Load()-rounds, 60+2*reportsPerSecond*(1+time.Since(start).Seconds()); float64(made) > most {
		t.Errorf("there were %d rounds, and should be %.0f at most", made, most)
	}
}
