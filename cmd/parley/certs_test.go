package main

import (
	"crypto/x509"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/parley-sdn/parley/internal/credentials/identity"
)

func TestRenewReplacesEveryCertificateAndKeepsItsTerms(t *testing.T) {
	dir := t.TempDir()
	certs := func(args ...string) error {
		cmd := certsCommand()
		cmd.SetOut(io.Discard)
		cmd.SetErr(io.Discard)
		cmd.SetArgs(append(args, "--dir", dir))
		return cmd.Execute()
	}
	// issued runs the command, and returns the certificates of all hosts and switches by their folders.
	issued := func(args ...string) map[string]*x509.Certificate {
		t.Helper()
		if err := certs(args...); err != nil {
			t.Fatal(err)
		}
		found := map[string]*x509.Certificate{}
		files, _ := filepath.Glob(filepath.Join(dir, "*", "*", identity.CertFile))
		for _, file := range files {
			config, err := identity.Load(filepath.Dir(file))
			if err != nil {
				t.Fatal(err)
			}
			found[filepath.Dir(file)] = config.Certificates[0].Leaf
		}
		return found
	}
	const site = "../../examples/uplink.yaml"
	issued("--rack", "r1", "--host", "web1,h11", "--days", "10")
	before := issued("-f", site, "--rack", "r2", "--host", "web2", "--days", "10")
	if racks := identity.Racks(before[filepath.Join(dir, "hosts", "h11")]); !slices.Equal(racks, []string{"r1"}) {
		t.Errorf("once a topology lists it, a host that was confined to r1 is confined to %v", racks)
	}
	for _, args := range [][]string{{"--renew", "--days", "20"}, {"--renew", "--days", "30", "-f", site}} {
		after := issued(args...)
		for folder, old := range before {
			renewed := after[folder]
			isAlike := renewed.Subject.String() == old.Subject.String() && slices.Equal(identity.Addresses(renewed), identity.Addresses(old))
			if !isAlike || !renewed.NotAfter.After(old.NotAfter) {
				t.Errorf("%v: %v until %v has become %v until %v", args, old.Subject, old.NotAfter, renewed.Subject, renewed.NotAfter)
			}
		}
		before = after
	}

	if err := os.WriteFile(filepath.Join(dir, "hosts", "web1", identity.CertFile), []byte("damaged"), 0o600); err != nil {
		t.Fatal(err)
	}
	if certs("--renew") == nil {
		t.Error("a certificate that cannot be read is passed over in silence")
	}
}
