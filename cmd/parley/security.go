package main

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/credentials/identity"
	"github.com/parley-sdn/parley/internal/transport/address"
)

const defaultHTTP = "127.0.0.1:7680"

// security is the flags with which a controller or an agent may leave loopback.
type security struct {
	dir      string
	insecure bool
}

func securityFlags(cmd *cobra.Command) *security {
	s := new(security)
	cmd.Flags().StringVar(&s.dir, "tls", "", "its `folder` from \"parley certs\", for TLS on all that is not a Unix socket")
	cmd.Flags().BoolVar(&s.insecure, "insecure", false, "allow addresses beyond loopback, without TLS and credentials")
	return s
}

// check refuses an address beyond loopback, unless what lacks is empty.
func (s *security) check(flag, lacks string, addresses ...string) error {
	for _, text := range addresses {
		local, err := address.IsLocal(text)
		if err != nil {
			return fmt.Errorf("--%s: %w", flag, err)
		}
		if !local && lacks != "" && !s.insecure {
			return failure{fmt.Errorf("--%s %s is beyond loopback, where nothing would protect the connection; give it %s, or add --insecure", flag, text, lacks)}
		}
	}
	return nil
}

func (s *security) lacks() string {
	if s.dir == "" {
		return "--tls"
	}
	return ""
}

// load returns nil without --tls. The certificate must be in date and have the role, and the name unless that is empty.
func (s *security) load(role identity.Role, name string) (*tls.Config, error) {
	if s.dir == "" {
		return nil, nil
	}
	config, err := identity.Load(s.dir)
	if errors.Is(err, os.ErrNotExist) {
		return nil, fmt.Errorf("--tls: %w; name the folder of one holder, like parley-certs/controller or parley-certs/hosts/NAME", err)
	} else if err != nil {
		return nil, fmt.Errorf("--tls: %w", err)
	}
	if has, named := identity.Own(config); has != role || named != cmp.Or(name, named) {
		return nil, fmt.Errorf("--tls: %s is the folder of %s %q, not of this %s", s.dir, has, named, strings.TrimSpace(string(role)+" "+name))
	}
	if end := config.Certificates[0].Leaf.NotAfter; time.Now().After(end) {
		return nil, fmt.Errorf("--tls: the certificate in %s expired on %s; renew it with \"parley certs --renew\"", s.dir, end.Format(time.DateOnly))
	}
	if err := identity.TrustsItself(config); role == identity.Controller && err != nil { // it could then talk to no other controller
		return nil, fmt.Errorf("--tls: %s and %s in %s do not go together: %w", identity.CertFile, identity.AuthorityFile, s.dir, err)
	}
	return config, nil
}

// serverFlag adds the flags of a client. What they name is read at its first request.
func serverFlag(cmd *cobra.Command) *api.Client {
	t := &transport{}
	client := &api.Client{Server: withScheme(cmp.Or(os.Getenv("PARLEY_SERVER"), defaultHTTP)), HTTP: &http.Client{
		Transport: t, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	cmd.Flags().Func("server", "the controller's `URL` (default $PARLEY_SERVER, or http://"+defaultHTTP+")", func(text string) error {
		client.Server = withScheme(text)
		if u, err := url.Parse(client.Server); err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
			return errors.New("write it like http://" + defaultHTTP)
		}
		return nil
	})
	cmd.Flags().StringVar(&t.authority, "ca", "", "the `file` with the controller's authority (default $PARLEY_CA, or the system's)")
	cmd.Flags().StringVar(&t.tokenFile, "token-file", "", "the `file` with a token (default: the token in $PARLEY_TOKEN)")
	return client
}

func withScheme(server string) string {
	if strings.Contains(server, "://") {
		return server
	}
	return "http://" + server
}

type transport struct {
	authority, tokenFile string

	inner *http.Transport
	token string
}

func (t *transport) RoundTrip(r *http.Request) (*http.Response, error) {
	if t.inner == nil {
		if err := t.load(); err != nil {
			return nil, err
		}
	}
	if t.token != "" {
		if r.URL.Scheme != "https" && !address.IsLoopback(r.URL.Hostname()) {
			return nil, errors.New("the token would leave this machine unprotected; use https://")
		}
		r = r.Clone(r.Context())
		r.Header.Set("Authorization", "Bearer "+t.token)
	}
	response, err := t.inner.RoundTrip(r)
	if errors.As(err, new(x509.UnknownAuthorityError)) {
		err = fmt.Errorf("%w; give the site's %s as --ca or $PARLEY_CA", err, identity.AuthorityFile)
	}
	return response, err
}

func (t *transport) load() (err error) {
	inner := http.DefaultTransport.(*http.Transport).Clone()
	if path := cmp.Or(t.authority, os.Getenv("PARLEY_CA")); path != "" {
		inner.TLSClientConfig, err = identity.Trust(path)
		if err != nil {
			return fmt.Errorf("--ca: %w", err)
		}
	}
	token := []byte(os.Getenv("PARLEY_TOKEN"))
	if t.tokenFile != "" {
		token, err = os.ReadFile(t.tokenFile)
		if err != nil {
			return fmt.Errorf("--token-file: %w", err)
		}
	}
	t.token = strings.Trim(string(token), "\ufeff \t\r\n")
	if strings.ContainsFunc(t.token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return fmt.Errorf("%s does not hold a token, which is one word", cmp.Or(t.tokenFile, "$PARLEY_TOKEN"))
	}
	t.inner = inner
	return nil
}
