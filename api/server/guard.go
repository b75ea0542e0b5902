package server

import (
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/parley-sdn/parley/internal/credentials/access"
)

// Limits on the rate of requests. A client is a token, or an IP address if it has no valid token.
const (
	requestsPerSecond = 100    // keeps one client from crowding out the others
	requestBurst      = 500    // lets a short run of requests through at full speed
	maxClients        = 10_000 // bounds the limiters' memory; all are dropped when there are this many
)

// An audience says who may use a route.
type audience uint8

const (
	anyone audience = iota // even with no token
	anyToken
	readers // those who may read all documents: admins, and the role read
	writers // admins, and teams within their documents
	admins
)

func (a audience) includes(role access.Role) bool {
	switch a {
	case anyone, anyToken:
		return true
	case readers:
		return role == access.Admin || role == access.Read
	case writers:
		return role == access.Admin || role == access.Team
	default:
		return role == access.Admin
	}
}

// authenticate returns the holder of a request's token. With no tokens, everyone is an admin with no name.
func (s *server) authenticate(r *http.Request) (holder access.Holder, known bool, err error) {
	if s.tokens == nil {
		return access.Holder{Role: access.Admin}, true, nil
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	holder, known, err = s.tokens.Check(strings.TrimSpace(token))
	return holder, known && strings.EqualFold(scheme, "Bearer"), err
}

// admit returns who is asking. It refuses a client that asks too often, or is not in the route's audience.
func (s *server) admit(w http.ResponseWriter, r *http.Request, allowed audience) (access.Holder, error) {
	holder, known, err := s.authenticate(r)
	if allowed == anyone {
		return holder, nil
	}
	client, _, _ := net.SplitHostPort(r.RemoteAddr)
	if known && holder.Name != "" {
		client = "token " + holder.Name
	}
	if !s.limiters.allow(client) {
		w.Header().Set("Retry-After", "1")
		return holder, refuse(http.StatusTooManyRequests, "a client may make %d requests a second", requestsPerSecond)
	}
	switch {
	case err != nil:
		s.tokenErrorLog.Do(func() { s.log.Error("nobody is let in: the tokens cannot be read", "error", err) })
		return holder, refuse(http.StatusServiceUnavailable, "the controller cannot read its tokens; its log says why")
	case !known:
		w.Header().Set("WWW-Authenticate", `Bearer realm="parley"`)
		if r.Header.Get("Authorization") != "" {
			return holder, refuse(http.StatusUnauthorized, "this needs a valid token, and the one given is not in the controller's list")
		}
		return holder, refuse(http.StatusUnauthorized, "this needs a valid token, as \"Authorization: Bearer TOKEN\"; commands take --token-file or $PARLEY_TOKEN")
	case !allowed.includes(holder.Role):
		return holder, refuse(http.StatusForbidden, "the token %q has the role %s, which does not allow this", holder.Name, holder.Role)
	}
	return holder, nil
}

// clientLimiters holds a rate limiter for each client. The zero value is ready.
type clientLimiters struct {
	mu      sync.Mutex
	clients map[string]*rate.Limiter
}

// allow counts a request, and reports whether it is within the client's rate.
func (l *clientLimiters) allow(client string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.clients[client] == nil {
		if l.clients == nil || len(l.clients) == maxClients {
			l.clients = map[string]*rate.Limiter{}
		}
		l.clients[client] = rate.NewLimiter(requestsPerSecond, requestBurst)
	}
	return l.clients[client].AllowN(time.Now(), 1)
}

// checkHost guards against DNS rebinding, in which a web page points its own name at this address.
// A server with tokens needs no such guard, since that page has no token.
func (s *server) checkHost(next http.Handler) handlerFunc {
	return func(w http.ResponseWriter, r *http.Request) error {
		host, _, err := net.SplitHostPort(r.Host)
		if err != nil {
			host = strings.Trim(r.Host, "[]")
		}
		if s.tokens == nil && !s.answersTo(host) {
			return refuse(http.StatusMisdirectedRequest, "the controller does not answer to the name %.100q; use its address, or add the name with --http-name", host)
		}
		next.ServeHTTP(w, r)
		return nil
	}
}

// answersTo reports whether a request's host is an IP address, localhost, or one of the configured names.
func (s *server) answersTo(host string) bool {
	if _, err := netip.ParseAddr(host); err == nil {
		return true
	}
	matches := func(name string) bool { return strings.EqualFold(name, strings.TrimSuffix(host, ".")) }
	return matches("localhost") || slices.ContainsFunc(s.hosts, matches)
}
