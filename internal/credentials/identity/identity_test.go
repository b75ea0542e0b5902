package identity

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newAuthority(t *testing.T) *Authority {
	a, err := OpenAuthority(filepath.Join(t.TempDir(), "authority"), "site")
	must(t, err)
	return a
}

func issue(t *testing.T, a *Authority, role Role, lasts time.Duration) *tls.Config {
	dir := t.TempDir()
	must(t, a.Issue(dir, role, "one", nil, lasts))
	config, err := Load(dir)
	must(t, err)
	return config
}

// connect shakes hands over loopback, and returns the role that the server saw.
func connect(t *testing.T, client, server *tls.Config) (seen Role, err error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	clientErr := make(chan error)
	go func() {
		conn, err := tls.Dial("tcp", listener.Addr().String(), client)
		if err == nil {
			_, _ = io.Copy(io.Discard, conn) // until the server has finished
			_ = conn.Close()
		}
		clientErr <- err
	}()
	raw, err := listener.Accept()
	must(t, err)
	conn := tls.Server(raw, server)
	serverErr := conn.Handshake()
	seen, _ = Of(conn.ConnectionState())
	_ = conn.Close()
	return seen, errors.Join(serverErr, <-clientErr)
}

func TestWhoMayTalkToAController(t *testing.T) {
	site, other := newAuthority(t), newAuthority(t)
	controller, host := issue(t, site, Controller, time.Hour), issue(t, site, Host, time.Hour)
	if seen, err := connect(t, ToController(host), Demand(controller, Host)); seen != Host || err != nil {
		t.Fatalf("a host is seen as %q: %v", seen, err)
	}

	// These trust the site, so that it is the site that refuses them.
	foreignHost, foreignController := issue(t, other, Host, time.Hour), issue(t, other, Controller, time.Hour)
	foreignHost.RootCAs, foreignController.RootCAs = host.RootCAs, host.RootCAs
	for name, ends := range map[string][2]*tls.Config{
		"another role":                   {issue(t, site, Switch, time.Hour), controller},
		"a host of another site":         {foreignHost, controller},
		"a host that has expired":        {issue(t, site, Host, -time.Hour), controller},
		"no certificate":                 {{RootCAs: host.RootCAs, MinVersion: tls.VersionTLS12}, controller},
		"a host in a controller's place": {host, host},
		"a controller of another site":   {host, foreignController},
		"a controller that has expired":  {host, issue(t, site, Controller, -time.Hour)},
	} {
		if _, err := connect(t, ToController(ends[0]), Demand(ends[1], Host)); err == nil {
			t.Errorf("%s got through", name)
		}
	}
	if TrustsItself(controller) != nil || TrustsItself(foreignController) == nil {
		t.Error("TrustsItself does not tell a folder whose files belong together from one whose files do not")
	}
}

func TestAFolderHoldsWhatWasIssued(t *testing.T) {
	dir, addresses := t.TempDir(), []string{"ctl1.example.net", "192.0.2.1"}
	must(t, newAuthority(t).Issue(dir, Controller, "ctl1", addresses, time.Hour))
	config, err := Load(dir)
	must(t, err)
	if role, name := Own(config); role != Controller || name != "ctl1" || !slices.Equal(Addresses(config.Certificates[0].Leaf), addresses) {
		t.Errorf("it is of %s %q at %v", role, name, Addresses(config.Certificates[0].Leaf))
	}
	if key, _ := os.Stat(filepath.Join(dir, KeyFile)); key.Mode().Perm() != 0o600 {
		t.Errorf("the key has the mode %v", key.Mode())
	}
}

func TestAnAuthorityIsNeverReplaced(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "authority")
	first, err := OpenAuthority(dir, "site")
	must(t, err)
	second, err := OpenAuthority(dir, "site")
	must(t, err)
	if !first.pair.Leaf.Equal(second.pair.Leaf) {
		t.Error("opening it again made a new one")
	}
	must(t, os.Remove(filepath.Join(dir, KeyFile)))
	if _, err := OpenAuthority(dir, "site"); err == nil {
		t.Error("one that had lost its key was made anew")
	}
}
