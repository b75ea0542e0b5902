// Package identity issues and checks the certificates of a site.
//
// A certificate states its holder's role as the subject's organizational unit, and its holder's
// name as the common name. An Authority writes a folder for each holder, and Load reads one.
// Demand and ToController turn the result into the TLS settings of a server and of a client,
// which check the role of the other end. Checking its name is up to the caller; see Of.
//
// A certificate cannot be revoked. It is good until it expires.
package identity

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
)

// Role is what the holder of a certificate is.
type Role string

// The roles.
const (
	Controller Role = "controller"
	Host       Role = "host"
	Switch     Role = "switch"
	Monitor    Role = "monitor" // reads the metrics of agents
	Etcd       Role = "etcd"
)

// AnySwitch is the name of a certificate that is good for every dpid.
const AnySwitch = "*"

// The files of a holder's folder.
const (
	AuthorityFile = "ca.pem"
	CertFile      = "cert.pem"
	KeyFile       = "key.pem"
)

// Load reads a holder's folder. The result has its certificate, and its authority as RootCAs.
func Load(dir string) (*tls.Config, error) {
	config, err := Trust(filepath.Join(dir, AuthorityFile))
	if err != nil {
		return nil, err
	}
	pair, err := tls.LoadX509KeyPair(filepath.Join(dir, CertFile), filepath.Join(dir, KeyFile))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	config.Certificates = []tls.Certificate{pair}
	return config, nil
}

// Trust returns a Config that trusts just the authorities in a file.
func Trust(path string) (*tls.Config, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(text) {
		return nil, fmt.Errorf("%s holds no certificate in PEM form", path)
	}
	return &tls.Config{RootCAs: pool, MinVersion: tls.VersionTLS12}, nil
}

// Own returns the role and the name in the certificate of a Config from Load.
func Own(config *tls.Config) (Role, string) { return holder(config.Certificates[0].Leaf) }

// Of returns who is at the other end of a connection that Demand has let in.
func Of(state tls.ConnectionState) (Role, string) {
	if len(state.PeerCertificates) == 0 {
		return "", ""
	}
	return holder(state.PeerCertificates[0])
}

// holder returns the role and the name in a certificate. The role is empty unless there is exactly one.
func holder(cert *x509.Certificate) (role Role, name string) {
	if units := cert.Subject.OrganizationalUnit; len(units) == 1 {
		role = Role(units[0])
	}
	return role, cert.Subject.CommonName
}

// Demand returns the Config of a server that lets in just the holders of some roles.
func Demand(own *tls.Config, roles ...Role) *tls.Config {
	config := own.Clone()
	config.ClientCAs = own.RootCAs
	config.ClientAuth = tls.RequireAndVerifyClientCert
	config.SessionTicketsDisabled = true
	config.VerifyConnection = func(state tls.ConnectionState) error {
		if role, name := Of(state); !slices.Contains(roles, role) {
			return fmt.Errorf("the certificate of %s %q is not let in here", role, name)
		}
		return nil
	}
	return config
}

// ToController returns the Config of a client that talks to any controller of its site, at whatever address.
func ToController(own *tls.Config) *tls.Config {
	config := own.Clone()
	config.InsecureSkipVerify = true // the role is verified in place of the address
	config.VerifyConnection = func(state tls.ConnectionState) error {
		if role, _ := Of(state); role != Controller {
			return errors.New("the certificate at that address is not a controller's")
		}
		return verify(own, state.PeerCertificates)
	}
	return config
}

// TrustsItself returns an error unless the authority of a loaded Config has signed its certificate.
func TrustsItself(own *tls.Config) error {
	chain, err := x509.ParseCertificates(slices.Concat(own.Certificates[0].Certificate...))
	if err != nil {
		return err
	}
	return verify(own, chain)
}

// verify checks that a chain, with its leaf first, leads to one of own's authorities. It checks no address.
func verify(own *tls.Config, chain []*x509.Certificate) error {
	options := x509.VerifyOptions{Roots: own.RootCAs, Intermediates: x509.NewCertPool()}
	for _, cert := range chain[1:] {
		options.Intermediates.AddCert(cert)
	}
	_, err := chain[0].Verify(options)
	return err
}

// Addresses returns the names and IP addresses for which a certificate is good.
func Addresses(cert *x509.Certificate) []string {
	addresses := slices.Clone(cert.DNSNames)
	for _, ip := range cert.IPAddresses {
		addresses = append(addresses, ip.String())
	}
	return addresses
}

// Racks returns those that a host's certificate may join, which are the subject's localities. If it names none, it may join any.
func Racks(cert *x509.Certificate) []string { return cert.Subject.Locality }
