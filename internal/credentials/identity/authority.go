package identity

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"
)

const (
	// authorityLifetime is long, since a new authority means new certificates for the whole site.
	authorityLifetime = 20 * 365 * 24 * time.Hour
	// backdating makes a new certificate valid on machines whose clocks are behind.
	backdating = 24 * time.Hour
)

// Authority signs certificates.
type Authority struct{ pair tls.Certificate }

// OpenAuthority reads the authority in a folder. If the folder does not exist, it first creates an authority there.
func OpenAuthority(dir, name string) (*Authority, error) {
	if _, err := os.Stat(dir); errors.Is(err, os.ErrNotExist) {
		template := &x509.Certificate{Subject: pkix.Name{CommonName: name}, IsCA: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign}
		if err := writeKeyPair(dir, template, authorityLifetime, nil); err != nil {
			return nil, err
		}
	}
	pair, err := tls.LoadX509KeyPair(filepath.Join(dir, CertFile), filepath.Join(dir, KeyFile))
	if err != nil {
		return nil, fmt.Errorf("the authority in %s: %w", dir, err)
	}
	return &Authority{pair}, nil
}

// Issue writes a holder's folder. Clients reach the holder at the given names or IP addresses.
// A host that is given racks can join no others.
func (a *Authority) Issue(dir string, role Role, name string, addresses []string, lasts time.Duration, racks ...string) error {
	template := &x509.Certificate{
		Subject: pkix.Name{OrganizationalUnit: []string{string(role)}, CommonName: name, Locality: racks}, KeyUsage: x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth, x509.ExtKeyUsageServerAuth},
	}
	for _, address := range addresses {
		if ip := net.ParseIP(address); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, address)
		}
	}
	if err := writeKeyPair(dir, template, lasts, a); err != nil {
		return err
	}
	return a.Export(filepath.Join(dir, AuthorityFile))
}

// Export writes the authority's own certificate.
func (a *Authority) Export(path string) error {
	return writePEM(path, "CERTIFICATE", a.pair.Leaf.Raw, 0o644)
}

// writeKeyPair makes a key and a certificate, and writes both into dir. With a nil signer, the certificate signs itself.
func writeKeyPair(dir string, template *x509.Certificate, lasts time.Duration, signer *Authority) error {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	template.NotBefore = time.Now().Add(-backdating)
	template.NotAfter = time.Now().Add(lasts)
	template.BasicConstraintsValid = true
	parent, signingKey := template, any(key)
	if signer != nil {
		parent, signingKey = signer.pair.Leaf, signer.pair.PrivateKey
	}
	cert, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), signingKey)
	if err != nil {
		return err
	}
	encoded, err := x509.MarshalPKCS8PrivateKey(key)
	dirErr := os.MkdirAll(dir, 0o700)
	if err = errors.Join(err, dirErr); err != nil {
		return err
	}
	keyErr := writePEM(filepath.Join(dir, KeyFile), "PRIVATE KEY", encoded, 0o600)
	certErr := writePEM(filepath.Join(dir, CertFile), "CERTIFICATE", cert, 0o644)
	return errors.Join(keyErr, certErr)
}

func writePEM(path, kind string, data []byte, mode os.FileMode) error {
	return os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: data}), mode)
}
