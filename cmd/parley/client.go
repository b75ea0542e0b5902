package main

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/credentials/identity"
	"github.com/parley-sdn/parley/internal/transport/address"
)

// serverFlag adds --server, --ca and --token-file, and returns a REST client that obeys them.
// The client reads the files at its first request, and follows no redirects.
func serverFlag(cmd *cobra.Command) *api.Client {
	t := &transport{}
	client := &api.Client{
		Server: withScheme(cmp.Or(os.Getenv("PARLEY_SERVER"), defaultHTTP)),
		HTTP: &http.Client{
			Transport:     t,
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
	}
	cmd.Flags().Func("server", "the controller's `URL` (default $PARLEY_SERVER, or http://"+defaultHTTP+")", func(text string) error {
		client.Server = withScheme(text)
		if !isHTTPURL(client.Server) {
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

func isHTTPURL(text string) bool {
	u, err := url.Parse(text)
	if err != nil || u.Host == "" {
		return false
	}
	return u.Scheme == "http" || u.Scheme == "https"
}

// A transport adds the user's token to requests, and trusts the user's certificate authority.
type transport struct {
	authority, tokenFile string // the paths from the flags

	inner *http.Transport // nil until load has succeeded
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
	// Editors may add a byte order mark and white space.
	t.token = strings.Trim(string(token), "\ufeff \t\r\n")
	notVisibleASCII := func(r rune) bool { return r <= ' ' || r > '~' }
	if strings.ContainsFunc(t.token, notVisibleASCII) {
		return fmt.Errorf("%s does not hold a token, which is one word", cmp.Or(t.tokenFile, "$PARLEY_TOKEN"))
	}
	t.inner = inner
	return nil
}
